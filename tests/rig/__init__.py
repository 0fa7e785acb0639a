"""The programs that the gateway is tested against, and the means to start and watch them."""
