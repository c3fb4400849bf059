"""OPC UA status codes (Part 4, 7.38) and what each means for the agent."""

from asyncua.ua.status_codes import StatusCodes, code_to_name_doc

from ..errors import SidecutError
from ..sdk.scan import Quality


def status_name(code: int) -> str:
    """The name of a code, whatever its flag bits. A vendor's own code is given in hex."""
    known = code_to_name_doc.get(code & 0xFFFF0000)
    return str(known[0]) if known else f"{status_quality(code).name.title()} (0x{code:08X})"


def status_quality(code: int) -> Quality:
    """By the two severity bits. The reserved fourth severity counts as bad."""
    return Quality(min(code >> 30, 2))


class Fault(SidecutError):
    """The server refused a whole request."""

    def __init__(self, code: int) -> None:
        super().__init__(status_name(code))
        self.code = code & 0xFFFF0000


def _codes(names: str) -> frozenset[int]:
    return frozenset(getattr(StatusCodes, name) for name in names.split())


TOO_LARGE = _codes(
    """BadTooManyOperations BadRequestTooLarge BadResponseTooLarge BadEncodingLimitsExceeded
    BadTcpMessageTooLarge BadTcpNotEnoughResources BadOutOfMemory"""
)
SESSION_GONE = _codes(
    """BadSessionIdInvalid BadSessionClosed BadSessionNotActivated BadSecureChannelIdInvalid
    BadSecureChannelClosed BadSecureChannelTokenUnknown BadServerHalted BadShutdown"""
)
# A whole write request answered with one of these was not carried out.
WRITE_NOT_STARTED = _codes(
    """BadTooManyOperations BadRequestTooLarge BadTcpMessageTooLarge BadSessionIdInvalid
    BadSessionNotActivated BadSecureChannelIdInvalid BadUserAccessDenied BadServiceUnsupported
    BadDecodingError BadSecurityModeInsufficient"""
)
# With one of these for a value, the server itself cannot tell whether its device took it.
WRITE_IN_DOUBT = _codes(
    """BadTimeout BadRequestTimeout BadCommunicationError BadRequestInterrupted
    BadConnectionClosed BadDisconnect BadUnknownResponse"""
)
LOGIN_REFUSED = _codes(
    """BadUserAccessDenied BadIdentityTokenInvalid BadIdentityTokenRejected
    BadUserSignatureInvalid"""
)
CERTIFICATE_REFUSED = _codes("BadSecurityChecksFailed BadApplicationSignatureInvalid") | {
    code for code, (name, _) in code_to_name_doc.items() if name.startswith("BadCertificate")
}
