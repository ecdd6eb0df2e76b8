"""Complex arithmetic on signals, for equations that textbooks write in phasors."""

from __future__ import annotations

from cosim.devices.signals import Signal, Value, signal


class Phasor:
    def __init__(self, real: Value, imaginary: Value = 0.0) -> None:
        self.real, self.imaginary = signal(real), signal(imaginary)

    def conjugate(self) -> Phasor:
        return Phasor(self.real, -self.imaginary)

    def squared(self) -> Signal:
        """Its magnitude's square."""
        return self.real**2 + self.imaginary**2

    def __add__(self, other: Phasor | Value) -> Phasor:
        other = _phasor(other)
        return Phasor(self.real + other.real, self.imaginary + other.imaginary)

    def __sub__(self, other: Phasor | Value) -> Phasor:
        other = _phasor(other)
        return Phasor(self.real - other.real, self.imaginary - other.imaginary)

    def __mul__(self, other: Phasor | Value) -> Phasor:
        other = _phasor(other)
        real = self.real * other.real - self.imaginary * other.imaginary
        return Phasor(real, self.real * other.imaginary + self.imaginary * other.real)

    def __truediv__(self, other: Phasor | Value) -> Phasor:
        return self * (other.inverse() if isinstance(other, Phasor) else 1 / signal(other))

    def inverse(self) -> Phasor:
        return self.conjugate() / self.squared()


def _phasor(value: Phasor | Value) -> Phasor:
    return value if isinstance(value, Phasor) else Phasor(value)
