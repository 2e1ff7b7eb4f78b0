"""Johannes, Polson and Yae (2009), Quantile Filtering and Learning."""
