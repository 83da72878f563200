"""Sets a bed into a copy of BedMachine or Bedmap3."""
