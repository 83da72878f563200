"""Downloads a file into the cache, and tries again if the connection drops.

pooch's own retries would also repeat a refused login, and a whole download with the wrong hash.
"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.runtime.console import log

_PAUSES = (0.5, 2.0, 5.0)  # seconds before each further attempt
_BY_HAND = "fetch it yourself and put it under $BEDRES_DATA"


def download(url: str, sha256: str, name: str, where: str) -> Path:
    """Return the cached file, downloading it first if need be."""
    import pooch

    cache = Path(pooch.os_cache("bedres")) / sha256[:16]
    pooch.get_logger().setLevel("WARNING")
    if not (cache / name).exists():
        log.info("Downloading %s to %s", name, cache)
    replies: list[Any] = []
    get = pooch.HTTPDownloader(hooks={"response": lambda reply, **_: replies.append(reply)})
    pauses = list(_PAUSES)
    while True:
        try:
            return Path(pooch.retrieve(url, f"sha256:{sha256}", name, cache, downloader=get))
        except (OSError, ValueError) as error:
            reply = replies[-1] if replies else None
            cause = "its sha256 is not the manifest's" if _is_mismatch(error) else str(error)
            if not (pauses and _may_pass(error, reply)):
                raise BedresError(
                    f"{where} {name} could not be downloaded ({cause:.200}). "
                    f"{_remedy(error, reply)}, or {_BY_HAND}."
                ) from None
        finally:
            # pooch leaves the connection open after an error.
            while replies:
                replies.pop().close()
        log.info("The download of %s broke off. Trying again.", name)
        time.sleep(pauses.pop(0))


def _is_mismatch(error: Exception) -> bool:
    return "SHA256" in str(error)


def _is_page(reply: Any) -> bool:
    return reply is not None and "html" in reply.headers.get("Content-Type", "")


def _may_pass(error: Exception, reply: Any) -> bool:
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError):
        return bool(reply.status_code >= 500 or reply.status_code in (408, 429))
    if _is_mismatch(error):
        # Without a stated length, a body that was cut short looks whole.
        return reply is not None and "Content-Length" not in reply.headers and not _is_page(reply)
    dropped = (exceptions.ConnectionError, exceptions.ChunkedEncodingError, exceptions.Timeout)
    return isinstance(error, dropped) and not isinstance(error, exceptions.SSLError)


def _remedy(error: Exception, reply: Any) -> str:
    refused = reply is not None and reply.status_code in (401, 403)
    if refused or (_is_mismatch(error) and _is_page(reply)):
        return (
            "The server seems to want you to log in, as NSIDC does with an Earthdata login. Put "
            "the login in ~/.netrc"
        )
    if _may_pass(error, reply) and not _is_mismatch(error):
        return f"It was tried {len(_PAUSES) + 1} times. Check the network and run again"
    return "Check url and sha256"
