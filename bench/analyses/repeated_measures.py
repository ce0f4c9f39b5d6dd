"""An unstructured model of ten visits, from a file to its tests. Prints one's df."""

import sys

import pandas as pd

import hetjax as hj

data, within = pd.read_csv(sys.argv[1]), hj.Unstructured("visit", by="subject")
fit = hj.fit("change ~ race + baseline + arm * visit", data, correlation=within, progress=False)
print(fit.table(df="satterthwaite").df["arm[T.TRT]"])
