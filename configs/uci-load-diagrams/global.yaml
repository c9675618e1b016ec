# UCI's ElectricityLoadDiagrams20112014, prepared as in Hertel et al.'s building-load paper.
# Add --data.path LD2011_2014.txt, or the zip that holds it.
# The paper's 296 buildings were chosen by eye and are not listed. Our filter keeps every meter, and masks
# its zeros before it starts and any value that stands for a day.
data:
  stamps: end
  unit: kW
  resolution: 1h
  mask: [leading_zeros, flat_lines]
  country: PT
  split: [2014-01-01, 2014-07-01]
  horizon: 24
