"""How work is run and kept safe: notes, signals, threads, ranks, outputs. No science."""
