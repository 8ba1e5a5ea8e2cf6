"""`Rule`: which of the possible filters a finder asks for, as a change to the noise model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .noise import NoiseModel


@dataclass(frozen=True, eq=False)
class Rule:
    """Which combinations of the bands a filter may use, and what it is told about the noise.

    Attributes
    ----------
    nulls
        Spectra that must cancel, (spectrum, band). There may be none.
    weights
        Fixed band weights, which leave nothing to optimise.
    per_scale
        Whether weights follow the scale. Otherwise one set serves, at the widest beam.
    suppress
        Pairs of a spectrum and the factor by which to lessen its leakage.
    covariance
        The instrument noise's white cross-spectra, if known.
    cmb
        The CMB's power at given wavenumbers, if known.
    white
        Whether to leave the noise's spectrum unmeasured.
    """

    nulls: NDArray
    weights: NDArray | None = None
    per_scale: bool = True
    suppress: tuple[tuple[NDArray, float], ...] = ()
    covariance: NDArray | None = None
    cmb: Callable[[NDArray], NDArray] | None = None
    white: bool = False

    @property
    def noise_is_known(self) -> bool:
        """Whether nothing about the noise is taken from the maps."""
        return self.white and self.covariance is not None

    @property
    def follows_the_noise(self) -> bool:
        """Whether the filter is simply the best one for the measured noise."""
        given = self.covariance is not None or self.cmb is not None
        return self.per_scale and not (given or self.suppress or self.white)

    @property
    def tells_bands_apart(self) -> bool:
        """Whether no other rule could measure the amplitude in each band better."""
        return self.noise_is_known or (self.follows_the_noise and not len(self.nulls))


class Design:
    """Turns measured noise into the noise that a rule's filter assumes.

    Parameters
    ----------
    rule
        The rule.
    k, beams, matrices
        The rings' wavenumbers, transfer functions (ring, band) and channels (ring, channel, band).
    amplitudes
        The spectrum of the source.
    """

    def __init__(
        self, rule: Rule, k: NDArray, beams: NDArray, matrices: NDArray, amplitudes: NDArray
    ) -> None:
        self._rule, self._k, self._beams = rule, k, beams
        self._matrices = np.broadcast_to(matrices, (len(k), *matrices.shape[1:]))
        self._signal = self._in_channels(amplitudes)

    def noise_model(self, measured: NoiseModel | None) -> NoiseModel:
        """Return the model under which the best filter is the rule's."""
        rule = self._rule
        assumed = self._stated_spectra(measured)
        actual = assumed if measured is None or rule.covariance is None else measured.spectra
        for spectrum, factor in rule.suppress:
            assumed = self._suppressing(assumed, spectrum, factor)
        if not rule.per_scale or (rule.white and rule.covariance is None):
            assumed = np.broadcast_to(self._typical(assumed), assumed.shape)
        if rule.weights is None:
            whitening = NoiseModel.given(self._k, assumed).whitening
            combination = _solve(assumed, _direction(self._signal))
        else:
            in_channels = np.linalg.lstsq(self._matrices[0].T, rule.weights, rcond=None)[0]
            combination = np.broadcast_to(in_channels, self._signal.shape)
            whitening = (combination / np.sqrt(_power(combination, assumed))[:, None])[:, None, :]
        # Whatever the weights, the combination is filtered for the noise that it really has.
        excess = _power(combination, actual) / _power(combination, assumed)
        if rule.white and rule.covariance is None:
            passed = np.sum((whitening @ self._signal[:, :, None]) ** 2, axis=(1, 2))
            excess = np.full(len(excess), np.average(excess, weights=passed))
        model = NoiseModel(self._k, whitening / np.sqrt(excess)[:, None, None])
        return model if measured is None or rule.white else replace(model, overfit=measured.overfit)

    def _stated_spectra(self, measured: NoiseModel | None) -> NDArray:
        rule, cmb = self._rule, self._in_channels(1.0)
        cmb_power = np.zeros(len(self._k)) if rule.cmb is None else rule.cmb(self._k)
        if rule.covariance is not None:
            spectra = self._matrices @ rule.covariance @ self._matrices.swapaxes(1, 2)
        elif measured is None:
            raise ValueError("a rule without a covariance needs maps to estimate it from")
        else:
            # The stated CMB is a lower limit on the measured one, 1/(bᵀC⁻¹b).
            spectra = measured.spectra
            cmb_power = np.maximum(cmb_power - 1 / _information(spectra, cmb, cmb), 0)
        return spectra + cmb_power[:, None, None] * _outer(cmb)

    def _suppressing(self, spectra: NDArray, spectrum: NDArray, factor: float) -> NDArray:
        """Return `spectra` with enough of a component f added to divide its leakage by `factor`.

        Adding c·ffᵀ/(fᵀC⁻¹f) divides it by 1 + c(1 − ρ²), for its correlation ρ with the source.
        """
        in_channels = self._in_channels(spectrum)
        own = _information(spectra, in_channels, in_channels)
        shared = _information(spectra, in_channels, self._signal)
        likeness = (shared / own) * (shared / _information(spectra, self._signal, self._signal))
        amount = (factor - 1) / np.maximum(1 - likeness, 1e-3)
        return spectra + (amount / own)[:, None, None] * _outer(in_channels)

    def _typical(self, spectra: NDArray) -> NDArray:
        """Return the covariance of the channels on the scales that the filter passes."""
        strength = np.sum(self._signal**2, axis=1)
        passed = strength
        for _ in range(4):
            typical = np.average(spectra, axis=0, weights=passed)
            weights = np.linalg.solve(typical, self._signal[0])
            if not self._rule.white:
                passed = strength / (spectra @ weights @ weights) ** 2
        return typical

    def _in_channels(self, spectrum: NDArray | float) -> NDArray:
        """Return a spectrum as the channels see it, (ring, channel)."""
        return np.einsum("kcb,kb->kc", self._matrices, np.maximum(self._beams, 1e-30) * spectrum)


def _direction(vectors: NDArray) -> NDArray:
    return vectors / (np.abs(vectors).max(axis=1, keepdims=True) + 1e-300)


def _outer(vectors: NDArray) -> NDArray:
    return vectors[:, :, None] * vectors[:, None, :]


def _solve(matrices: NDArray, vectors: NDArray) -> NDArray:
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def _power(weights: NDArray, spectra: NDArray) -> NDArray:
    return np.einsum("ki,kij,kj->k", weights, spectra, weights)


def _information(spectra: NDArray, one: NDArray, other: NDArray) -> NDArray:
    return np.sum(one * _solve(spectra, other), axis=1) + 1e-200
