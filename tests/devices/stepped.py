"""Block diagrams as a stability program steps them: Euler's method, hard switches and a true delay.

Nothing here comes from cosim. Each diagram is a function of the blocks, its parameters and the present inputs.
"""

import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np

DT = 0.0005  # s


def clamp(value, low, high):
    return min(max(value, low), high)


class Blocks:
    """A block starts at rest on its first input, unless it is given a start."""

    def __init__(self):
        self.x, self._past = {}, defaultdict(list)

    def first(self, name, value):
        return self.x.setdefault(name, value)

    def move(self, name, rate, low=-math.inf, high=math.inf):
        self.x[name] = clamp(self.x[name] + DT * rate, low, high)

    def lag(self, name, u, time, low=-math.inf, high=math.inf, frozen=False):
        if not time:
            return clamp(u, low, high)
        y = self.first(name, u)
        self.move(name, (u - y) / time * (not frozen), low, high)
        return y

    def lead_lag(self, name, u, lead, time):
        return lead / time * u + (1 - lead / time) * self.lag(name, u, time) if time else u

    def washout(self, name, u, gain, time):
        return gain / time * (u - self.lag(name, u, time))

    def limited_lead_lag(self, name, u, lead, time, low, high):
        """A gain and a limit, with the output fed back through a lag."""
        if not (lead and time):
            return self.lag(name, u, time, low, high)
        y = clamp(lead / time * (u + (time / lead - 1) * self.first(name, u)), low, high)
        self.move(name, (y - self.x[name]) / lead)
        return y

    def pi(self, name, u, kp, ki, low, high, start, frozen=False):
        y = kp * u + self.first(name, start)
        self.move(name, 0 if frozen or (y >= high and u > 0) or (y <= low and u < 0) else ki * u)
        return clamp(y, low, high)

    def delay(self, name, u, time):
        self._past[name].append(u)
        return self._past[name][max(len(self._past[name]) - 1 - round(time / DT), 0)]


def stepped(diagram, parameters, inputs, times):
    """(output, time). `inputs` has a function of time for each name."""
    blocks, p, fine = Blocks(), SimpleNamespace(**parameters), np.arange(0, times[-1] + DT, DT)
    rows = zip(
        *(np.broadcast_to(course(fine), fine.shape).tolist() for course in inputs.values()), strict=True
    )
    outputs = [diagram(blocks, p, SimpleNamespace(**dict(zip(inputs, row, strict=True)))) for row in rows]
    return np.array([np.interp(times, fine, column) for column in np.reshape(outputs, (len(fine), -1)).T])


def dead(value, low, high):
    return value - high if value > high else value - low if value < low else 0.0


# The exciters have no saturation and no commutation drop here, since the traces cover those.


def alternator(b, p, u):
    ve = b.first("ve", u.field_voltage)
    return ve, p.KE * ve + p.KD * u.field_current


def esac6a(b, p, u):
    ve, vfe = alternator(b, p, u)
    vh = b.lead_lag("vh", clamp(p.KH * (vfe - p.VFELIM), 0, p.VHMAX), p.TJ, p.TH)
    error = b.first("vref", u.voltage + (vfe + vh) / p.KA) - b.lag("v", u.voltage, p.TR)
    va = b.limited_lead_lag("va", b.lead_lag("a", p.KA * error, p.TK, p.TA), p.TC, p.TB, p.VAMIN, p.VAMAX)
    b.move("ve", (clamp(va - vh, u.voltage * p.VRMIN, u.voltage * p.VRMAX) - vfe) / p.TE, low=0)
    return ve


def exac2(b, p, u):
    ve, vfe = alternator(b, p, u)
    error = b.first("vref", u.voltage + (vfe / p.KB + p.KH * vfe) / p.KA) - b.lag("v", u.voltage, p.TR)
    shaped = b.lead_lag("ll", error - b.washout("f", vfe, p.KF, p.TF), p.TC, p.TB)
    va = b.lag("va", p.KA * shaped, p.TA, p.VAMIN, p.VAMAX)
    vr = clamp(p.KB * min(va - p.KH * vfe, p.KL * (p.VLR - vfe)), p.VRMIN, p.VRMAX)
    b.move("ve", (vr - vfe) / p.TE, low=0)
    return ve


def esdc2a(b, p, u):
    efd = b.first("efd", u.field_voltage)
    error = b.first("vref", u.voltage + p.KE * efd / p.KA) - b.lag("v", u.voltage, p.TR)
    shaped = b.lead_lag("ll", error - b.washout("f", efd, p.KF, p.TF1), p.TC, p.TB)
    vr = b.lag("vr", p.KA * shaped, p.TA, u.voltage * p.VRMIN, u.voltage * p.VRMAX)
    b.move("efd", (vr - p.KE * efd) / p.TE)
    return efd


def bridge(p, u, reactance=0.0, degrees=0.0):
    kp = p.KP * np.exp(1j * math.radians(degrees))
    return abs(kp * complex(u.v_d, u.v_q) + 1j * (p.KI + kp * reactance) * complex(u.i_d, u.i_q))


def esst3a(b, p, u):
    source = min(bridge(p, u, p.XL, p.THETAP), p.VBMAX)
    vm = b.first("vm", u.field_voltage / source)
    vg = min(p.KG * vm * source, p.VGMAX)
    error = b.first("vref", u.voltage + (vm / p.KM + vg) / p.KA) - b.lag("v", u.voltage, p.TR)
    shaped = b.lead_lag("ll", clamp(error, p.VIMIN, p.VIMAX), p.TC, p.TB)
    vr = b.lag("vr", p.KA * shaped, p.TA, p.VRMIN, p.VRMAX)
    return b.lag("vm", p.KM * (vr - vg), p.TM, p.VMMIN, p.VMMAX) * source


def esst4b(b, p, u):
    """The inner loop reads the field voltage of the step before."""
    source, efd = min(bridge(p, u, p.XL, p.THETAP), p.VBMAX), b.first("efd", u.field_voltage)
    error = b.first("vref", u.voltage) - b.lag("v", u.voltage, p.TR)
    vr = b.lag("vr", b.pi("outer", error, p.KPR, p.KIR, p.VRMIN, p.VRMAX, p.KG * efd), p.TA)
    b.x["efd"] = source * b.pi("inner", vr - p.KG * efd, p.KPM, p.KIM, p.VMMIN, p.VMMAX, efd / source)
    return b.x["efd"]


def expic1(b, p, u):
    source, efd = bridge(p, u) if p.KP or p.KI else 1, b.first("efd", u.field_voltage)
    vr = clamp(b.first("vr", (p.KE if p.TE else 1) * efd / source), p.VRMIN, p.VRMAX)
    feedback = b.lag("f2", b.washout("f1", vr, p.KF, p.TF1), p.TF2)
    error = b.first("vref", u.voltage) - b.lag("v", u.voltage, p.TR) - feedback
    va = b.pi("va", error, p.KA * p.TA1, p.KA, p.VR2, p.VR1, vr)
    b.lag("vr", b.lead_lag("ll", va, p.TA3, p.TA2), p.TA4)
    e0 = clamp(vr * source, p.EFDMIN, p.EFDMAX)
    if not p.TE:
        return e0
    b.move("efd", (e0 - p.KE * efd) / p.TE)
    return efd


def esst1a(b, p, u):
    """The rate feedback reads the output of the step before."""
    limiter, last = max(p.KLR * (u.field_current - p.ILR), 0), b.first("last", u.field_voltage)
    error = b.first("vref", u.voltage + (last + limiter) / p.KA) - b.lag("v", u.voltage, p.TR)
    error += u.stabiliser * (p.VOS == 1) - b.washout("f", last, p.KF, p.TF)
    shaped = b.lead_lag("2", b.lead_lag("1", clamp(error, p.VIMIN, p.VIMAX), p.TC, p.TB), p.TC1, p.TB1)
    b.x["last"] = b.lag("va", p.KA * shaped, p.TA, p.VAMIN, p.VAMAX) + u.stabiliser * (p.VOS == 2) - limiter
    return clamp(b.x["last"], u.voltage * p.VRMIN, u.voltage * p.VRMAX - p.KC * u.field_current)


def ggov1(b, p, u):
    """On 100 MVA. Each integrator is corrected by what the selector took from its control's output."""
    rating, slip = (p.Trate or 100) / 100, u.speed - 1
    valve = b.first("valve", u.mechanical_power / rating / p.Kturb + p.Wfnl)
    last, power = b.first("fsr", valve), b.lag("pe", u.electrical_power / rating, p.Tpelec)
    droop = p.R * {1: power, 0: 0, -1: valve, -2: last}[p.Rselect]
    error = b.first("pref", droop) + b.first("mw", 0) - slip - droop
    b.move("mw", p.Kimw * (b.first("pset", power) - power), -1.1 * p.R, 1.1 * p.R)
    error = clamp(dead(error, -p.db, p.db), p.minerr, p.maxerr)
    fsrn = p.Kpgov * error + b.first("n", valve) + b.washout("d", error, p.Kdgov, p.Tdgov)
    fuel = valve * u.speed**p.Flag
    exhaust = b.lag("t", b.lead_lag("ts", fuel * u.speed ** min(p.Dm, 0), p.Tsa, p.Tsb), p.Tfload)
    margin = p.Ldref / p.Kturb + p.Wfnl - exhaust
    fsrt = p.Kpload * margin + b.first("l", valve)
    fsra = last + p.Ka * DT * (p.Aset - b.washout("a", slip, 1, p.Ta))
    fsr = b.x["fsr"] = clamp(min(fsrn, fsrt, 1, fsra), p.Vmin, p.Vmax)
    b.move("n", p.Kigov * (error + (fsr - fsrn) / p.Kpgov))
    b.move("l", p.Kiload * (margin + (fsr - fsrt) / p.Kpload))
    b.move("valve", clamp((fsr - valve) / p.Tact, p.Rclose, p.Ropen))
    turbine = b.lead_lag("turbine", b.delay("engine", p.Kturb * (fuel - p.Wfnl), p.Teng), p.Tc, p.Tb)
    return rating * (turbine - max(p.Dm, 0) * slip)


def reec(b, p, u):
    """REEC_B, or REEC_A with no curves and no timers. It gives Ip and Iq."""
    v, remote = b.lag("v", u.voltage, p.Trv), b.lag("remote", u.remote, p.Trv)
    dip = not p.Vdip <= u.voltage <= p.Vup
    support = clamp(p.Kqv * dead(b.first("v0", v) - v, p.dbd1, p.dbd2), p.Iql1, p.Iqh1)
    support *= dip or not hasattr(p, "Thld")
    order = b.first("order", u.active_order)
    b.move("order", clamp((u.active_order - order) / p.Tpord, p.dPmin, p.dPmax) * (not dip), p.PMIN, p.PMAX)
    most = math.sqrt(p.Imax**2 - min(order / v, p.Imax) ** 2) if p.PQFLAG else p.Imax
    wanted = u.reactive_order
    if p.PFFLAG:
        wanted = b.first("tangent", u.reactive_power / u.electrical_power) * b.lag(
            "p", u.electrical_power, p.Tp
        )
    if p.QFLAG:
        error = clamp(wanted, p.QMin, p.QMax) - u.reactive_power
        outer = b.pi("q", error, p.Kqp, p.Kqi, p.VMIN, p.VMAX, remote, dip)
        error = (outer if p.VFLAG else clamp(wanted, p.VMIN, p.VMAX)) - remote
        iq = b.pi("iq", error, p.Kvp, p.Kvi, -most, most, u.reactive_power / v, dip)
    else:
        iq = b.lag("iq", wanted / v, p.Tiq, frozen=dip)
    iq = clamp(iq + support, -most, most)
    return min(order / v, p.Imax if p.PQFLAG else math.sqrt(p.Imax**2 - iq**2)), iq


def repca1(b, p, u):
    """The orders of P and of Q. Both buses' voltages are real, at nominal frequency."""
    current = complex(u.electrical_power, -u.reactive_power) / u.voltage
    voltage = (
        abs(u.remote - complex(p.Rc, p.Xc) * current) if p.VCFlag else u.remote + p.Kc * u.reactive_power
    )
    measured = b.lag("m", voltage if p.RefFlag else u.reactive_power, p.Tfltr)
    error = clamp(dead(b.first("ref", measured) - measured, p.dbd1, p.dbd2), p.emin, p.emax)
    q = b.pi("q", error, p.Kp, p.Ki, p.Qmin, p.Qmax, u.reactive_power, u.remote < p.Vfrz)
    first = b.first("p0", u.electrical_power)
    error = clamp(first - b.lag("p", u.electrical_power, p.Tp), p.femin, p.femax)
    order = b.lag("g", b.pi("pi", error, p.Kpg, p.Kig, p.Pmin, p.Pmax, first), p.Tg)
    return order if p.Fflag else first, b.lead_lag("ll", q, p.Tft, p.Tfv)


def ieeet2(b, p, u):
    efd = b.first("efd", u.field_voltage)
    vr = b.first("vr", p.KE * efd)
    error = b.first("vref", u.voltage + vr / p.KA) - b.lag("v", u.voltage, p.TR)
    b.lag("vr", p.KA * (error - b.lag("f2", b.washout("f1", vr, p.KF, p.TF1), p.TF2)), p.TA, p.VRMIN, p.VRMAX)
    b.move("efd", (vr - p.KE * efd) / p.TE)
    return efd


def wttqa1(b, p, u):
    """The references of power and of speed. The generator's speed is given as a share of the first."""
    base = p.TRATE / 100 or 1
    power = b.lag("p", u.electrical_power / base, p.Tp)
    wanted = np.interp(power, [p.p1, p.p2, p.p3, p.p4], [p.spd1, p.spd2, p.spd3, p.spd4])
    speed, reference = b.first("w0", wanted) * u.generator_speed, b.lag("w", wanted, p.Twref)
    error = (u.active_order / base - power) / speed if p.TFLAG else speed - reference
    torque = b.pi("t", error, p.Kpp, p.Kip, p.Temin, p.Temax, power / speed, frozen=u.dip > 0.5)
    return torque * speed * base, reference


def wtpta1(b, p, u):
    excess, pitch = u.power_order - u.active_order, b.first("pitch", u.pitch)
    error = b.first("w0", u.speed_reference) * u.turbine_speed - u.speed_reference + p.Kcc * excess
    wanted = b.pi("w", error, p.Kpw, p.Kiw, p.TetaMin, p.TetaMax, pitch)
    wanted += b.pi("c", excess, p.Kpc, p.Kic, p.TetaMin, p.TetaMax, 0)
    b.move("pitch", clamp((wanted - pitch) / p.Tp, p.RTetaMin, p.RTetaMax), p.TetaMin, p.TetaMax)
    return pitch
