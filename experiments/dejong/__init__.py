"""The four examples of DeJong, Dharmarajan, Liesenfeld and Richard (2007), on series simulated here."""
