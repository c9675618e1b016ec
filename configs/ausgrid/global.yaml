# Ausgrid's solar homes, prepared as in Hertel et al., "Transformer Training Strategies".
# Add --data.path FOLDER, with the three years' half-hour files or their zips.
# The authors' script adds half hours that lie 12 hours apart, and uses Portugal's holidays. This sums true
# hours and uses those of New South Wales, so its scores do not compare with the paper's.
data:
  channels: [GC]
  exclude: [2]
  date_order: dmy
  unit: kWh
  resolution: 1h
  country: AU-NSW
  split: [0.7, 0.1, 0.2]
  horizon: 24
