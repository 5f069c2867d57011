"""Design-based estimation: designs, direct and GREG estimators, smoothing and resampling."""
