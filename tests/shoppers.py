"""A made-up table with a number, a category and text, for the linear models."""

import numpy as np
import pandas as pd
from scipy.special import expit


def shoppers(count=600, seed=0):
    rng = np.random.default_rng(seed)
    words = [f"word{k}" for k in range(50)]
    praise = rng.random(count) < 0.5
    table = pd.DataFrame(
        {
            "income": rng.normal(0, 2e4, count).round(),
            "shop": rng.integers(1, 6, count),
            "review": [
                " ".join([*rng.choice(words, 4), "great" if p else "awful"])
                for p in praise
            ],
        }
    )
    score = table.income / 2e4 + 3 * (table.shop == 3) + 4 * praise - 2.6
    return table.assign(label=np.where(rng.random(count) < expit(score), "yes", "no"))
