"""Growth when rare, R0 and spreading speeds on the landscape: `parsim invasion`."""
