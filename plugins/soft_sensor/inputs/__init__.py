"""From tags to what a model learns from, in this order: `formulas` derives inputs, `lags` averages
their past, `features` chooses and scales them, and `samples` pairs them with lab results.
"""
