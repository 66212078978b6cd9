"""Accepts a connection as a bare descriptor. With cold caches, socket.accept costs more than the rest of a pick."""

from cpython.exc cimport PyErr_SetFromErrno
from libc.errno cimport EAGAIN, EINTR, errno


cdef extern from "<arpa/inet.h>":
    enum: AF_INET, AF_INET6, INET6_ADDRSTRLEN, SOCK_CLOEXEC, SOCK_NONBLOCK
    ctypedef unsigned socklen_t
    struct sockaddr
    struct in_addr:
        pass
    struct in6_addr:
        unsigned char s6_addr[16]
    struct sockaddr_in:
        in_addr sin_addr
    struct sockaddr_in6:
        int sin6_family
        in6_addr sin6_addr
    int accept4(int, sockaddr*, socklen_t*, int)
    const char* inet_ntop(int, const void*, char*, socklen_t)
    bint IN6_IS_ADDR_V4MAPPED(const in6_addr*)


cdef extern from "<poll.h>":
    enum: POLLIN
    struct pollfd:
        int fd
        short events, revents
    int poll(pollfd*, unsigned long, int)


def accept(int listening, bint look_first):
    """A descriptor that does not block, and its peer as `peer_address` gives it. None if nobody is waiting.

    An accept that finds nobody still makes a socket and frees it, so where that is likely, look first.
    """
    cdef pollfd waiting = pollfd(listening, POLLIN, 0)
    cdef sockaddr_in6 peer
    cdef socklen_t size = sizeof(peer)
    cdef char text[INET6_ADDRSTRLEN]
    if look_first and poll(&waiting, 1, 0) == 0:
        return None
    cdef int descriptor = accept4(listening, <sockaddr*>&peer, &size, SOCK_NONBLOCK | SOCK_CLOEXEC)
    if descriptor < 0:
        if errno == EAGAIN or errno == EINTR:
            return None
        PyErr_SetFromErrno(OSError)
    if peer.sin6_family == AF_INET:
        return descriptor, dotted(<const unsigned char*>&(<sockaddr_in*>&peer).sin_addr)
    if IN6_IS_ADDR_V4MAPPED(&peer.sin6_addr):
        return descriptor, dotted(peer.sin6_addr.s6_addr + 12)
    return descriptor, inet_ntop(AF_INET6, &peer.sin6_addr, text, sizeof(text)).decode("ascii")


cdef str dotted(const unsigned char* octets):
    """Not by inet_ntop, which goes through sprintf."""
    return f"{octets[0]}.{octets[1]}.{octets[2]}.{octets[3]}"
