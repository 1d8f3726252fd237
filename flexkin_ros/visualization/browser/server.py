"""A viser server that stays private."""

from __future__ import annotations

import asyncio
import contextlib
import io
import ipaddress
import socket
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

import viser

from flexkin_ros.errors import InputError

Result = TypeVar("Result")
_PANEL_WIDTH = 330  # pixels
_POLICY_VIOLATION = 1008  # a WebSocket close code


class PrivateServer(viser.ViserServer):
    """Serves on `host`, at `port` or the next free one, and only to its own page."""

    def __init__(self, host: str, port: int, title: str) -> None:
        try:  # viser would wait for ever on an address that it cannot have
            family, *_, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
            socket.create_server(address, family=family).close()
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on host '{host}': {error}") from error
        self.trusted_clients: set[int] = set()
        self.is_local = ipaddress.ip_address(address[0]).is_loopback
        with contextlib.redirect_stdout(io.StringIO()):
            super().__init__(host, port, title, verbose=False)
        self._websock_server.on_client_connect(self._admit)
        self.gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        self.gui.main_panel.dock_right()
        self.gui.main_panel.set_width(_PANEL_WIDTH)

    @property
    def url(self) -> str:
        host = self.get_host()
        return f"http://{f'[{host}]' if ':' in host else host}:{self.get_port()}"

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Run a function on the server's own thread, and wait for its result.

        Make every change to the page this way. viser signals each with an asyncio.Event, which is
        not thread-safe, so a change from another thread fails now and then.
        """

        async def run() -> Result:
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(run(), self.get_event_loop()).result()

    def request_share_url(self, verbose: bool = True) -> None:
        """Do nothing. Any client can ask for a public tunnel, even with the button hidden."""

    def stop(self) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            super().stop()

    async def _admit(self, client: Any) -> None:
        """Browsers let any web site open a socket to this machine, so turn those away."""
        connection = self._websock_server._live_connections[client.client_id]
        headers = connection.request.headers if connection.request else {}
        if self._is_own_page(headers.get("Origin"), headers.get("Host", "")):
            self.trusted_clients.add(client.client_id)
        else:
            await connection.close(_POLICY_VIOLATION, "only the viewer's own page may connect")

    def _is_own_page(self, origin: str | None, host: str) -> bool:
        # A site can also point its own name at 127.0.0.1, which makes its origin match.
        names = ("localhost", "127.0.0.1", "::1", self.get_host().lower())
        is_own_name = not self.is_local or urlsplit(f"//{host}").hostname in names
        return is_own_name and (origin is None or urlsplit(origin).netloc == host)
