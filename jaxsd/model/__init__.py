"""What is simulated: domain, swimmers, loads and state. Data and its checks."""
