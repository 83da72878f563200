"""The hand-set rules that weigh the prior and adjust `errbed`."""
