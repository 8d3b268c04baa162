"""The `modbus` section of a site's settings."""

from pydantic import Field

from opftird.settings import Settings


class ModbusSettings(Settings):
    """A read-only Modbus TCP server. It needs the extra `modbus`."""

    enabled: bool = False
    """Whether the server runs."""
    host: str = "127.0.0.1"
    """The address to listen on. `0.0.0.0` opens it to the network, and Modbus has no passwords."""
    port: int = Field(5020, ge=1, le=65535)
    """The TCP port. Modbus's usual 502 needs a privilege that the service does not have by default."""
