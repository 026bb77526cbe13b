"""The optimisers that set their step size from past gradients."""

import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._composite import Composite
from expgrad_jax._trees import PyTree
from expgrad_jax.geometries._euclidean import Euclidean
from expgrad_jax.geometries._exponentiated import Entropic, Hyperbolic
from expgrad_jax.geometries._pnorm import PNorm
from expgrad_jax.geometries._signed_simplex import SignedSimplex
from expgrad_jax.links._optimism import Hint
from expgrad_jax.optimizers._chain import assemble
from expgrad_jax.penalties._penalty import Penalty


def exp_md(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Optimistic mirror descent with the exponentiated update: the paper's Exp-MD.

    Minimises ``loss(x) + l1·‖x‖₁ + l2/2·‖x‖₂²`` over a box, an ℓ1 ball or both.
    Pass the gradient of ``loss`` alone to ``update``, along with ``params``.

    With ``m(x) = sgn(x)·ln(1 + |x|/β)``, each round moves ``m(x)`` against the
    gradient by ``1/α``, then applies the prox. Here
    ``α = sqrt(Σ ‖e‖∞² / (ln(D + 1) + ln d)) / learning_rate``, where ``e`` is the
    hint's error, ``d`` counts the entries, and ``D`` is ``radius`` or else 1.

    The state holds the iterate, so edits to ``params`` are undone unless ``follow`` is
    set. It goes last in a chain, and after no other optimiser. Clipping may precede it.

    Args:
        learning_rate: Multiplies the theory's step. A number or a schedule.
        l1: The weight of the ℓ1 norm: a number, a schedule, or a pytree prefix of
            the parameters that holds these or arrays.
        l2: The weight of half the squared ℓ2 norm, in the forms of ``l1``.
        radius: The radius of one ℓ1 ball over the whole tree.
        lower: The lower bound: a number, or a pytree prefix of numbers and arrays.
            ``None`` is no bound, inside a tree too.
        upper: The upper bound, in the forms of ``lower``.
        beta: The size ``β`` below which steps are additive. By default ``1/d``. It is
            fixed at ``init``, so injecting another has no effect.
        hint: The guess at the next gradient: ``"zero"``, the ``"last"`` gradient,
            one ``"given"`` as ``update(..., hint=guess)``, or the last gradient
            times a factor in [0, 1] that is ``"learned"`` online. By default
            ``"last"`` if accelerated, and else ``"zero"``.
        accelerate: Whether the parameters follow a weighted average of the iterates,
            for the rate ``1/T²`` on smooth problems. That average is dense: read the
            iterate with `sparse_params`.
        spectral: Whether to act on singular values, so that the norms are nuclear
            and Frobenius. A leaf with more than two axes is reshaped to
            ``(-1, last)``, and one with fewer is a diagonal.
        groups: Makes the ℓ2 norms of groups take the place of entries, so that ``l1``
            is the group lasso. A pytree prefix that gives each leaf ``None``, an axis
            with one group for each index, or an array of integer labels.
        penalty: A further penalty or constraint, from `expgrad_jax.penalties`.
        follow: Whether to restart from ``params`` whenever someone else has changed
            them, as by loading weights. It keeps one more copy of them.

    Returns:
        An Optax optimiser.

    Examples:
        >>> optimizer, x = eg.exp_md(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.58  0.   -0.13]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Entropic(beta), "md", learning_rate, composite, hint, accelerate, follow
    )


def exp_ftrl(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Follow-the-regularised-leader with the exponentiated update: Exp-FTRL.

    It has the geometry, step rule and arguments of `exp_md`, but steps from the
    starting point along the sum of all gradients. Noise averages out before the
    threshold acts, so its iterates are sparser on a noisy stream.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.exp_ftrl(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [0.32 0.   0.  ]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Entropic(beta), "ftrl", learning_rate, composite, hint, accelerate, follow
    )


def ada_md(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Composite AdaGrad (Duchi, Hazan and Singer, 2011), with hints.

    It has the arguments of `exp_md`, with ``m(x) = x`` and, for each entry or group,
    ``α = sqrt(1e-6 + Σ e²) / learning_rate``. In spectral mode, and with a user's
    prox, there is one ``α``, from the ℓ2 norm of the whole error.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.ada_md(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.75  0.   -0.5 ]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Euclidean(), "md", learning_rate, composite, hint, accelerate, follow
    )


def ada_ftrl(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """AdaFTRL: the update of `exp_ftrl` in the geometry of `ada_md`.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.ada_ftrl(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [0.5 0.  0. ]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Euclidean(), "ftrl", learning_rate, composite, hint, accelerate, follow
    )


def hu(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The hyperbolic update of Ghai, Hazan and Singer (2020).

    This is `exp_md`, arguments and step rule included, with ``m(x) = asinh(x/β)``.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.hu(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.39  0.   -0.11]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return assemble(
        Hyperbolic(beta), "md", learning_rate, composite, hint, accelerate, follow
    )


def pnorm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    radius: ArrayLike | None = None,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The adaptive p-norm algorithm (Gentile, 2003).

    Mirror descent on ``½‖x‖ₚ²``, with the dual exponent ``q = max(2·ln d, 2)`` and
    ``α = sqrt((q - 1)·Σ ‖e‖_q²) / (D·learning_rate)``. The arguments are those of
    `exp_md`. The norm couples the entries, so there is no ``l2`` and no box.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.pnorm(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.62  0.   -0.17]
    """
    composite = Composite(l1, 0.0, radius, None, None, spectral, groups, penalty)
    return assemble(PNorm(), "md", learning_rate, composite, hint, accelerate, follow)


def eg_pm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    radius: ArrayLike,
    hint: Hint | None = None,
    accelerate: bool = False,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """EG± (Kivinen and Warmuth, 1997), with an adaptive step.

    The iterate is the difference of two positive vectors whose entries sum to
    ``radius``, and ``α = sqrt(Σ ‖e‖∞² / ln(2d)) / learning_rate``. The arguments are
    those of `exp_md`. The sum couples the entries, so there is no ``l2`` and no box.
    A start on or outside the ball is scaled to just inside it.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.eg_pm(radius=2.0), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.array_str(optax.apply_updates(x, updates), precision=2))
        [ 0.83 -0.03 -0.34]
    """
    _checks.check_scalar("radius", radius)
    composite = Composite(l1, 0.0, radius, None, None, spectral, groups, penalty)
    return assemble(
        SignedSimplex(radius), "md", learning_rate, composite, hint, accelerate, follow
    )
