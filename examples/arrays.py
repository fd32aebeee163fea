"""Select variables from NumPy arrays, and predict new individuals."""

import numpy as np

import raybvs

rng = np.random.default_rng(0)
X = rng.binomial(2, 0.3, size=(1200, 5000))
y = 0.5 * X[:, 10] - 0.4 * X[:, 2000] + rng.normal(size=1200)

result = raybvs.fit(X[:1000], y[:1000])
print(result)
print("Held-out correlation:", np.corrcoef(result.predict(X[1000:]), y[1000:])[0, 1].round(2))
