"""The page's controls, and which script answers each. All of a tab's state is in its controls and stores."""

from __future__ import annotations

from typing import Any

from dash import ClientsideFunction, Dash, Input, Output, State, dcc, html

from cosim.explore.choices import Choices
from cosim.explore.picture import QUANTITIES, STATES
from cosim.explore.starts import Start
from cosim.figures.curves import BAND
from cosim.figures.style import EVENT_COLOUR, PALETTE


def _options(menu: dict[Any, str]) -> list[Any]:
    return [{"value": value, "label": label} for value, label in menu.items()]


def _properties(start: Start) -> dict[str, dict[str, Any]]:
    """What each control is set to when this start is chosen."""
    properties: dict[str, dict[str, Any]] = {name: {"value": value} for name, value in start.values.items()}
    for name, menu in start.menus.items():
        properties[name]["options"] = _options(menu)
    for name, (least, most, step) in start.spans.items():
        value = start.values[name]
        is_idle = value is None or (name == "gain" and not start.menus["parameter"])
        properties[name] = {
            "value": "" if value is None else repr(value).removesuffix(".0"),
            "disabled": is_idle,
        }
        properties[f"{name}-slider"] = {"min": least, "max": most, "step": step, "disabled": is_idle}
    properties["trip"]["value"] = ["trip"] * start.values["trip"]
    properties["parameter"]["disabled"] = not start.menus["parameter"]
    properties["own-noise"] = {"hidden": start.values["noise"] is not None}
    return properties


def _labelled(label: str, control: Any, *more: Any) -> html.Div:
    naming: dict[str, Any] = {"role": "group", "aria-labelledby": f"{control.id}-label"}
    title = html.Label(label, id=f"{control.id}-label", htmlFor=control.id)
    return html.Div([title, control, *more], className="control", **naming)


def _menu(name: str, label: str, **properties: Any) -> html.Div:
    return _labelled(label, dcc.Dropdown(id=name, clearable=False, **properties))


def _slider(name: str, **properties: Any) -> dcc.Slider:
    return dcc.Slider(id=name, marks=None, updatemode="drag", allow_direct_input=False, **properties)


def _number(name: str, label: str, preset: dict[str, dict[str, Any]]) -> html.Div:
    """A box, whose text is what is run, and its slider. Dash's own box would change a bad value without a word."""
    box = dcc.Input(id=name, type="text", autoComplete="off", className="number", **preset[name])
    return _labelled(label, box, _slider(f"{name}-slider", **preset[f"{name}-slider"]))


def _graph(name: str, **more: Any) -> dcc.Graph:
    """The cloud button would send a figure away."""
    config: Any = {
        "displaylogo": False,
        "showTips": False,
        "showSendToCloud": False,
        "doubleClick": "autosize",
    }
    config |= {"modeBarButtons": [["toImage", "autoScale2d"]], "toImageButtonOptions": {"format": "svg"}}
    blank = {"layout": {"xaxis": {"visible": False}, "yaxis": {"visible": False}}}
    return dcc.Graph(id=name, figure=blank, config=config | more, responsive=True, className="graph")


def layout(starts: dict[str, Start]) -> html.Main:
    presets = {key: _properties(start) for key, start in starts.items()}
    case, first = next(iter(presets.items()))
    tools = {"fault": "faults a bus or a line", "pmu": "adds or removes a PMU"}
    sections = {
        "setup": [
            _menu("case", "Case", options=_options({k: s.title for k, s in starts.items()}), value=case),
            _menu("fault", "Fault", **first["fault"]),
            dcc.Checklist(id="trip", options=_options({"trip": "Open the faulted line"}), **first["trip"]),
            _menu("pmus", "PMUs at buses", multi=True, **first["pmus"]),
            _menu("estimator", "Estimator", **first["estimator"]),
        ],
        "grid": [
            html.H2("One-line diagram"),
            _labelled(
                "A click", dcc.RadioItems(id="tool", options=_options(tools), value="fault", inline=True)
            ),
            _graph("diagram", doubleClickDelay=0),  # or Plotly would drop the second of two quick clicks
            html.P(id="hint", className="warning", role="status"),
            _labelled("Time shown", _slider("time", min=0, max=5, step=0.01, value=0)),
            html.P(id="moment", className="caption"),
            html.Ul(id="notes", className="caption"),
        ],
        "sliders": [
            _number("clearing", "Clearing time (s)", first),
            _number("inertia", "Factor on inertia", first),
            _number("gain", "Factor on the gain", first),
            _menu("parameter", "Which gain", placeholder="None", **first["parameter"]),
            _menu("machines", "The factors act on", **first["machines"]),
            _number("noise", "PMU noise (std)", first),
            html.P(
                "The scenario's own noise is used.", id="own-noise", className="caption", **first["own-noise"]
            ),
        ],
        "curves": [
            html.Div(
                [
                    _menu("quantity", "Swing", options=_options(QUANTITIES), value="angles"),
                    _menu("machine", "Machine"),
                    _menu("state", "Estimate of", options=_options(STATES), value="delta"),
                ],
                className="row",
            ),
            _graph("swing"),
            html.P(id="pinned-caption", className="caption"),
            _graph("estimates"),
            html.P(id="scores", className="caption"),
            html.P(id="verdicts", className="warning"),
        ],
    }
    buttons = {"pin": "Pin curve", "unpin": "Unpin", "save": "Save scenario"}
    return html.Main(
        [
            html.Header(
                [html.H1("cosim explore"), *(html.Button(t, id=k, disabled=True) for k, t in buttons.items())]
            ),
            html.Div([html.P(id="message"), html.P(id="shown")], id="status", role="status"),
            *(html.Section(parts, className=name) for name, parts in sections.items()),
            dcc.Store(id="presets", data=presets),
            dcc.Store(id="look", data={"palette": PALETTE, "event": EVENT_COLOUR, "band": BAND}),
            dcc.Store(id="picture"),
            dcc.Store(id="pinned"),
            dcc.Download(id="download"),
        ],
        id="page",
    )


def connect(app: Dash, starts: dict[str, Start]) -> None:
    """Each function is in `assets/`, and runs in the browser."""

    def on(function: str, inputs: str, states: str = "", outputs: str = "", at_once: bool = False) -> None:
        def each(kind: Any, names: str, **options: bool) -> list[Any]:
            return [kind(*name.split("."), **options) for name in names.split()]

        written = each(
            Output, outputs, allow_duplicate=function == "reset"
        )  # a slider also writes to its box
        wires = *written, *each(Input, inputs), *each(State, states)
        app.clientside_callback(
            ClientsideFunction("explore", function), *wires, prevent_initial_call=not at_once
        )

    def values(names: Any) -> str:
        return " ".join(f"{name}.value" for name in names)

    first = next(iter(starts.values()))
    preset = _properties(first)
    every = " ".join(f"{name}.{key}" for name, properties in preset.items() for key in properties)
    on("reset", "case.value", "presets.data", every)
    for name in first.spans:
        pair = values([name, f"{name}-slider"])
        on("link", pair, outputs=pair, at_once=True)
    on("run", values(Choices.model_fields), at_once=True)
    on("click", "diagram.clickData", values(["tool", "case", "pmus"]) + " fault.options picture.data")
    on("pin", "pin.n_clicks unpin.n_clicks", "picture.data", "pinned.data unpin.disabled")
    on("save", "save.n_clicks", "picture.data", "download.data")
    on(
        "view",
        "picture.data",
        values(["machine", "time"]),
        "machine.options machine.value time.max time.value",
    )
    on("diagram", "picture.data time.value", "look.data", "diagram.figure moment.children")
    drawn = "picture.data pinned.data machine.value"
    on("swing", f"{drawn} quantity.value", "look.data", "swing.figure pinned-caption.children")
    on("estimates", f"{drawn} state.value", "look.data", "estimates.figure scores.children")
