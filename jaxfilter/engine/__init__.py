"""The interfaces of filters and smoothers, and the scan that runs them."""
