"""Reading a data frame: column types, missing values, labels and times."""
