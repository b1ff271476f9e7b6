"""Planning a trial: designs, scenarios, power, sample size and efficiency."""
