"""Serving the page on this computer. The server remembers nothing of any tab."""

from __future__ import annotations

import errno
import logging
import queue
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import flask
from dash import Dash
from werkzeug.serving import make_server

from cosim.common import interrupts
from cosim.errors import ComputationError, InputError
from cosim.explore.choices import Choices, checked
from cosim.explore.layout import connect, layout
from cosim.explore.picture import picture
from cosim.explore.starts import Start
from cosim.figures.pages import templates

HOST = "127.0.0.1"
_MOST_BYTES = 20_000  # of a request
_WAKE = 0.25  # s; on Windows, Ctrl-C does not end a wait

Answer = dict[str, Any]


def listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        cause = "is taken by another program" if error.errno == errno.EADDRINUSE else f"is refused ({error})"
        raise InputError(f"--port: {port} {cause}. Choose another, or --port 0 for any free one.") from None


def answer(start: Start, choices: Choices) -> Answer:
    """A picture, or why there is none."""
    try:
        return {"picture": picture(start, choices)}
    except InputError as error:
        return {"error": f"These settings cannot be run: {error}"}
    except ComputationError as error:
        return {"error": f"The run failed: {error}"}
    except Exception as error:  # one tab's run must not end the server
        interrupts.check()
        logging.getLogger(__name__).exception("The run failed.")
        return {"error": f"The run failed: {type(error).__name__}. The terminal has the details."}


def application(starts: dict[str, Start], simulate: Callable[[Start, Choices], Answer]) -> flask.Flask:
    server = flask.Flask(__name__, static_folder=None)
    # Another site could point its own name at this address, and then read the page.
    server.config.update(TRUSTED_HOSTS=[HOST, "localhost"], MAX_CONTENT_LENGTH=_MOST_BYTES)
    app = Dash(
        __name__,
        server=server,  # type: ignore[arg-type]
        assets_folder=str(Path(__file__).with_name("assets")),
        external_scripts=["/shared.js"],
        title="cosim explore",
        update_title="",
        url_base_pathname="/",
        enable_mcp=False,
    )
    app.index_string = app.index_string.replace("<html>", '<html lang="en">')
    app.layout = layout(starts)
    connect(app, starts)
    app.enable_dev_tools(
        debug=False, dev_tools_ui=False, dev_tools_hot_reload=False, dev_tools_disable_version_check=True
    )
    policy = (
        f"default-src 'self'; script-src 'self' {' '.join(app.csp_hashes())}; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data: blob:; frame-ancestors 'none'"
    )

    @server.after_request
    def keep_to_this_origin(response: flask.Response) -> flask.Response:
        response.headers["Content-Security-Policy"] = policy
        return response

    @server.get("/shared.js")
    def shared() -> flask.Response:
        return flask.Response(templates().get_template("shared.js").render(), mimetype="text/javascript")

    @server.post("/run")
    def run() -> Answer:
        """It takes only JSON, which a browser does not let another site send."""
        try:
            start, choices = checked(flask.request.get_json(), starts)
        except InputError as error:
            return {"error": f"These settings cannot be run: {error}"}
        return simulate(start, choices)

    return server


def serve(starts: dict[str, Start], listener: socket.socket, announce: Callable[[str], None]) -> NoReturn:
    """Until it is interrupted. Requests have threads, but runs are made here, one at a time, where Ctrl-C is heard."""
    waiting: queue.SimpleQueue[tuple[Start, Choices, Future[Answer]]] = queue.SimpleQueue()

    def simulate(start: Start, choices: Choices) -> Answer:
        future: Future[Answer] = Future()
        waiting.put((start, choices, future))
        return future.result()

    port = listener.getsockname()[1]
    server = make_server(HOST, port, application(starts, simulate), threaded=True, fd=listener.fileno())
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        announce(f"http://{HOST}:{port}")
        while True:
            interrupts.check()
            with suppress(queue.Empty):
                start, choices, future = waiting.get(timeout=_WAKE)
                future.set_result(answer(start, choices))
    finally:
        server.shutdown()
