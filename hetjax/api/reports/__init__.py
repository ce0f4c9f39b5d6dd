"""Tables of several fits: side by side, by AIC, or pooled over imputations."""
