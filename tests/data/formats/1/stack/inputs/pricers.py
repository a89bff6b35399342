import numpy as np


def forward(time, spots, short_rate, strike, expiry):
    return spots[:, 0] - strike * np.exp(-short_rate * (expiry - time))
