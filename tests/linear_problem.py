import numpy as np


class Linear:
    """A model for the filters that has nothing to do with power systems. Q is as large as R."""

    disturbances = 0

    def __init__(self, states=5, rows=3):
        self.random = random = np.random.default_rng(1)
        self.F = 0.9 * np.linalg.qr(random.normal(size=(states, states)))[0]
        self.H = random.normal(size=(rows, states))
        mixing = 0.3 * random.normal(size=(states, states))
        self.Q, self.R = mixing @ mixing.T + 0.1 * np.eye(states), random.uniform(0.2, 1, rows)
        self.process_noise = self.Q[None]

    def predict(self, points):
        return points @ self.F.T

    def observe(self, points):
        return points @ self.H.T

    def measurements(self, count):
        x = np.zeros(len(self.F))
        for _ in range(count):
            x = self.random.multivariate_normal(self.F @ x, self.Q)
            yield self.random.normal(self.H @ x, np.sqrt(self.R))
