"""Opens the Modbus server where a site asks for it, and loads pymodbus nowhere else."""

from importlib.util import find_spec

from opftird.outputs.publishing import Output, OutputContext


def open_output(context: OutputContext) -> Output | None:
    # The daemon itself names a missing extra at its start.
    if not context.modbus.enabled or find_spec("pymodbus") is None:
        return None
    from opftird.outputs.modbus_server import Server

    return Server(context.modbus)
