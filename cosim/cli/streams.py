"""The command that serves a scenario as a C37.118 stream."""

from __future__ import annotations

from typing import Annotated

import typer

from cosim.cli.runs import Engine, IdCode, Models, Seed


def stream(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a name from `cosim list`.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 4712,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    id_code: IdCode = 1,
    engine: Engine = None,
    seed: Seed = None,
    models: Models = None,
) -> None:
    """Serve a scenario's PMUs as IEEE C37.118.2 over TCP, in real time."""
    import asyncio

    from cosim.scenario import Scenario
    from cosim.simulation import Simulation
    from cosim.streaming.server import Server

    loaded = Scenario.load(scenario)
    loaded = loaded if loaded.controllers else loaded.replace(estimators=())
    simulation = Simulation(loaded, engine=engine, seed=seed, models=models or ())
    server = Server(simulation, id_code, lambda line: print(line, flush=True))
    if loaded.scada:
        print("note: SCADA channels are not streamed.")
    asyncio.run(server.serve(host, port))
    print(f"The stream has ended: {simulation.result().status}.")
