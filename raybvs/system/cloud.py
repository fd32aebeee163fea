"""Buckets in S3, Google Cloud Storage and Azure, reached only with credentials that the user set.

Given no credentials, obstore would ask the cloud's metadata address for some, which the user may
not intend. So an address is refused unless the environment says how to sign in.
"""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

from raybvs.errors import InputError, RunError, require

# How long a request is retried once the store is known to work, so that a run outlasts an outage.
# It must stay below the five minutes for which a request's signature is valid.
PATIENCE_SECONDS = 240.0
# How long a request is retried if the store has never answered. That failure is likely a mistake in
# the address or the settings, which the user should hear of soon.
_FIRST_CONTACT_SECONDS = 5.0
_GCLOUD_LOGIN = "~/.config/gcloud/application_default_credentials.json"


class _Cloud(NamedTuple):
    """One provider's obstore class, and the environment variables that configure it."""

    store: str  # The name of the class in `obstore.store`.
    credentials: tuple[str, ...]  # Each entry lists variables that together make a credential.
    switches: tuple[str, ...]  # Variables that stand in for a credential when they are true.
    endpoints: tuple[str, ...]  # Variables that name the server, in order of precedence.
    allow_http: str  # The variable that permits or forbids plain HTTP.
    advice: str  # What a user who has no credentials is told to set.


_CLOUDS = {
    "s3": _Cloud(
        "S3Store",
        (
            "AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY",
            "AWS_WEB_IDENTITY_TOKEN_FILE AWS_ROLE_ARN",
            "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
            "AWS_METADATA_ENDPOINT",
        ),
        ("AWS_SKIP_SIGNATURE",),
        ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
        "AWS_ALLOW_HTTP",
        "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a whole web identity or container "
        "credential, or AWS_METADATA_ENDPOINT to use an instance's role",
    ),
    "gs": _Cloud(
        "GCSStore",
        (
            "GOOGLE_APPLICATION_CREDENTIALS",
            "GOOGLE_SERVICE_ACCOUNT",
            "GOOGLE_SERVICE_ACCOUNT_KEY",
            "GCE_METADATA_HOST GCE_METADATA_IP",
        ),
        (),  # With GOOGLE_SKIP_SIGNATURE alone, a write would still ask the metadata address.
        ("GOOGLE_BASE_URL",),
        "GOOGLE_ALLOW_HTTP",
        "GOOGLE_APPLICATION_CREDENTIALS, or GCE_METADATA_HOST and GCE_METADATA_IP to use an "
        "instance's account",
    ),
    "az": _Cloud(
        "AzureStore",
        (
            "AZURE_STORAGE_ACCOUNT_KEY",
            "AZURE_STORAGE_SAS_TOKEN",
            "AZURE_STORAGE_TOKEN",
            "AZURE_CLIENT_ID AZURE_TENANT_ID AZURE_CLIENT_SECRET",
            "AZURE_CLIENT_ID AZURE_TENANT_ID AZURE_FEDERATED_TOKEN_FILE",
            "AZURE_MSI_ENDPOINT",
        ),
        ("AZURE_SKIP_SIGNATURE", "AZURE_USE_AZURE_CLI"),
        ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
        "AZURE_ALLOW_HTTP",
        "AZURE_STORAGE_ACCOUNT_NAME with AZURE_STORAGE_ACCOUNT_KEY, a SAS token or a workload "
        "identity, or AZURE_MSI_ENDPOINT to use an instance's identity",
    ),
}


def is_address(path: str) -> bool:
    """Whether a path is in a bucket, that is, begins s3://, gs:// or az://."""
    scheme, found, _ = path.partition("://")
    return bool(found) and scheme in _CLOUDS


def absolute(path: str) -> str:
    """Make a local path absolute, and leave a bucket's address as it is."""
    return path if is_address(path) else os.path.abspath(path)


def _is_true(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "on", "yes", "y")


def _has_credentials(scheme: str) -> bool:
    cloud = _CLOUDS[scheme]
    if any(all(map(os.environ.get, names.split())) for names in cloud.credentials):
        return True
    if any(map(_is_true, cloud.switches)):
        return True
    may_have_login = scheme == "gs" and "HOME" in os.environ
    return may_have_login and os.path.isfile(os.path.expanduser(_GCLOUD_LOGIN))


class Bucket:
    """A connection to the bucket that an address names.

    An address is not parsed as a URL: all that follows the bucket's name is the ``path``. Failures
    are retried only briefly until the store has answered once, or ``is_known`` says that it works.
    """

    def __init__(self, address: str, is_known: bool = False) -> None:
        self.address = address
        self.scheme, _, rest = address.partition("://")
        self.name, _, self.path = rest.rstrip("/").partition("/")
        self.library = require("obstore", extra="s3", purpose=f"An address like {self.scheme}://")
        if not _has_credentials(self.scheme):
            raise InputError(f"{address} needs credentials. Set {_CLOUDS[self.scheme].advice}.")
        self._is_known = is_known
        self._store: Any = None

    def _connect(self) -> Any:
        """Make a client. Unless the user says otherwise, only an http:// endpoint allows HTTP."""
        cloud = _CLOUDS[self.scheme]
        endpoint = next(filter(None, map(os.environ.get, cloud.endpoints)), "")
        is_explicit = cloud.allow_http in os.environ
        use_http = _is_true(cloud.allow_http) if is_explicit else endpoint.startswith("http://")
        seconds = PATIENCE_SECONDS if self._is_known else _FIRST_CONTACT_SECONDS
        retries = {"max_retries": 10_000, "retry_timeout": timedelta(seconds=seconds)}
        retries["backoff"] = {"max_backoff": timedelta(seconds=min(seconds / 4, 5.0))}
        options = {"client_options": {"allow_http": use_http}, "retry_config": retries}
        return getattr(self.library.store, cloud.store)(self.name, **options)

    @contextlib.contextmanager
    def store(self) -> Iterator[Any]:
        """Lend the obstore client for one request, and turn its failures into RunError.

        A missing object still raises FileNotFoundError.
        """
        try:
            self._store = store = self._store or self._connect()
            yield store
        except FileNotFoundError:
            raise
        except (self.library.exceptions.BaseError, OSError, ValueError) as error:
            cause = str(error).split("\n\nDebug source")[0]
            raise RunError(f"Cannot use {self.address}: {cause}") from None
        # The store has answered, so the next request makes a client that retries for longer.
        if not self._is_known:
            self._is_known, self._store = True, None

    def names(self, path: str) -> list[str]:
        """The sorted names of the objects and folders directly under a path."""
        try:
            with self.store() as store:
                listing = store.list_with_delimiter(path or None)
        except FileNotFoundError:
            raise InputError(f"There is no bucket {self.scheme}://{self.name}.") from None
        paths = [*listing["common_prefixes"], *(item["path"] for item in listing["objects"])]
        return sorted(path.rsplit("/", 1)[-1] for path in paths)
