"""Particle marginal Metropolis-Hastings on noisy counts of predators and prey, with BlackJAX."""

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxleap as jl

TRUTH = {"birth": 1.0, "predation": 0.005, "death": 0.6}
TS = np.arange(1.0, 13.0)
NOISE = 15.0

model = jl.Model(
    [
        jl.Reaction("Prey -> 2 Prey", "birth"),
        jl.Reaction("Prey + Predator -> 2 Predator", "predation"),
        jl.Reaction("Predator -> 0", "death"),
    ],
    initial={"Prey": 50, "Predator": 100},
    params=TRUTH,
    # Without predators the prey would grow without bound. So many are far from any of the data.
    events=[jl.Event("Prey > 2000", stop=True)],
)


def density(observed, x, params):
    counts = jnp.stack([x["Prey"], x["Predator"]])
    return jax.scipy.stats.norm.logpdf(observed["counts"], counts, NOISE).sum()


def log_likelihood(key, log_rates, data, particles):
    params = dict(zip(TRUTH, jnp.exp(log_rates), strict=True))
    run = {"key": key, "n": particles, "params": params, "method": jl.Direct()}
    return jl.log_likelihood(density, model, TS, {"counts": data}, **run).value


def sample(data, guess, iterations, particles):
    def move(state, key):
        filter_key, move_key = jax.random.split(key)

        def log_posterior(log_rates):
            log_prior = -((log_rates - guess) ** 2).sum() / 2
            return log_prior + log_likelihood(filter_key, log_rates, data, particles)

        # The state keeps the estimate that it was accepted with, which makes the chain exact.
        sampler = blackjax.normal_random_walk(log_posterior, jnp.full(len(guess), 0.05))
        state, _ = sampler.step(move_key, state)
        return state, jnp.exp(state.position)

    start = blackjax.mcmc.random_walk.init(guess, lambda _: -jnp.inf)
    return jax.lax.scan(move, start, jax.random.split(jax.random.key(1), iterations))[1]


def main(iterations=2_000, particles=64, picture="particle_mcmc.png"):
    counts = jl.simulate(model, TS, key=0, method=jl.Direct()).xs
    data = counts + np.random.default_rng(0).normal(0, NOISE, counts.shape)
    chain = np.asarray(sample(data, jnp.log(jnp.array([0.7, 0.007, 0.8])), iterations, particles))
    posterior = dict(zip(TRUTH, chain[iterations // 2 :].T, strict=True))

    figure, axes = plt.subplots(1, 4, figsize=(10, 2.5), layout="constrained")
    axes[0].plot(TS, data, "o-", markersize=4, label=model.species)
    axes[0].set(xlabel="time", title="observed counts", ylim=(0, 400))
    axes[0].legend(loc="upper right")
    for ax, (name, draws), trace in zip(axes[1:], posterior.items(), chain.T, strict=True):
        print(f"{name}: {draws.mean():.3g} ± {draws.std():.2g}, truth {TRUTH[name]}")
        ax.plot(trace, linewidth=0.7)
        ax.axhline(TRUTH[name], color="black", linestyle="--", label="truth")
        ax.set(xlabel="iteration", title=name)
    axes[1].legend()
    figure.savefig(picture, dpi=80)
    return posterior


if __name__ == "__main__":
    main()
    plt.show()
