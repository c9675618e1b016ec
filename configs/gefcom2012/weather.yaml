# Stack it on another GEFCom2012 config to add the 11 stations' observed temperatures and the published
# holidays. Run it in the folder of the data, or give these two flags other paths.
data:
  covariates: [temperature_history.csv]
  holidays: Holiday_List.csv
