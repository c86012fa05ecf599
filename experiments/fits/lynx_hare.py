"""Hudson's Bay lynx and hare, by maximum likelihood and by NUTS.

The pelts of 1900 to 1920 (Hewitt 1921) are hudson-bay-lynx-hare.csv in the repository
stan-dev/example-models. The reference optimum was computed with SciPy, and the posterior means are
posteriordb's. It needs the bayes extra.
"""

from typing import Any

import numpy as np

import jaxeco as je

from ..report import Check, Outcome

BEST = {"a": 0.54001, "b": 0.027156, "c": 0.79660, "d": 0.023702}
POSTERIOR = {"a": 0.5469, "b": 0.02775, "c": 0.8001, "d": 0.02409, "x0.hare": 34.04}
POSTERIOR |= {"x0.lynx": 5.936, "sigma.hare": 0.248, "sigma.lynx": 0.251}


@je.model("hare", "lynx")
def cycle(t: Any, x: Any, *, a: Any = 0.55, b: Any = 0.028, c: Any = 0.8, d: Any = 0.024) -> Any:
    hare, lynx = x
    return hare * (a - b * lynx), lynx * (d * hare - c)


def run(path: str) -> Outcome:
    import numpyro.distributions as dist

    data, best, checks = je.read_series(path), np.array(list(BEST.values())), []
    either = 5.0 ** np.random.default_rng(0).choice([-1, 1], (20, 4))
    for label, factors in (("5 times", [5] * 20), ("a fifth", [0.2] * 20), ("either", either)):
        found = 0
        for seed, factor in enumerate(factors):
            guess = cycle.replace(**dict(zip(BEST, best * factor, strict=True)))
            fit = je.fit(guess, data, free=list(BEST), seed=seed)
            found += np.allclose(list(fit.params.values()), best, rtol=0.002, atol=0)
        checks.append(Check(f"seeds of 20 within 0.2%, guessing {label}", found, 20, 1))
    priors = dict.fromkeys("ac", dist.Normal(1, 0.5)) | dict.fromkeys("bd", dist.Normal(0.05, 0.05))
    priors |= {"sigma": dist.LogNormal(-1, 1), "x0": dist.LogNormal(np.log(10), 1)}
    draws = fit.posterior(priors=priors).posterior
    for name, mean in POSTERIOR.items():
        checks.append(
            Check(f"posterior mean of {name}", float(draws[name].mean()), mean, 0.03 * mean)
        )
    return Outcome(je.plot.fit(fit)[0].figure, checks)
