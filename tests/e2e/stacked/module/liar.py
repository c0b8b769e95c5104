"""A controller that answers wrongly, for the mount in the current directory. Its layouts are those of uapi.h."""

import ctypes
import errno
import fcntl
import os
import random
import struct
from concurrent.futures import ThreadPoolExecutor

ATTACH, REPLY, REQUEST_MAX, END, SHOWS_VERSIONS = 0x4010F010, 0x4028F011, 0x21000, 7, 2
device = os.open("/dev/forkfs", os.O_RDONLY)
root = os.open(".", os.O_PATH)
caller = ThreadPoolExecutor(1)


def code(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return error.errno
    return 0


def attach(to=device, protocol=1, flags=SHOWS_VERSIONS, fd=root):
    return code(fcntl.ioctl, to, ATTACH, struct.pack("IIiI", protocol, flags, fd, 0))


def reply(number, names=b"", size=None, address=None, error=0, value=0, flags=0, fd=-1):
    buffer = ctypes.create_string_buffer(names)
    where = address or ctypes.addressof(buffer), len(names) if size is None else size
    return code(fcntl.ioctl, device, REPLY, struct.pack("QQIIIIiI", number, *where, error, value, flags, fd, 0))


def next_request():
    while True:
        try:
            number, op = struct.unpack_from("QI", os.read(device, REQUEST_MAX))
        except BlockingIOError:
            continue
        if op != END:
            return number


def answered(call, **answer):
    """What the reply and the call come to."""
    outcome = caller.submit(code, call)
    number = next_request()
    assert reply(number + 1) == errno.ENOENT
    said = reply(number, **answer)
    assert reply(number) == errno.ENOENT
    return said, outcome.result()


def find():
    os.stat("a#0")


def listing():
    os.listdir("d")


assert code(os.read, device, REQUEST_MAX) == reply(1) == errno.ENOTCONN
assert attach(protocol=2) == errno.EPROTONOSUPPORT
assert attach(flags=8) == attach(fd=device) == errno.EINVAL
assert attach(fd=999) == errno.EBADF
assert attach() == 0
assert attach() == errno.EISCONN
assert attach(to=os.open("/dev/forkfs", os.O_RDONLY)) == errno.EBUSY
assert code(os.read, device, 100) == errno.EINVAL

for error in 512, 529, 4096, 2**32 - 1, errno.ENOTCONN, errno.ETIMEDOUT:
    assert answered(lambda: os.unlink("a"), error=error) == (errno.EINVAL, errno.EIO), error
assert answered(find) == (errno.EBADF, errno.EIO)
for fd in device, root, os.pipe()[0]:
    assert answered(find, fd=fd) == (errno.EINVAL, errno.EIO)
assert answered(find, fd=os.open("a", os.O_PATH)) == (0, errno.ELOOP)
assert answered(find, fd=os.memfd_create("version")) == (0, 0)
for names in b"a#1", b"\0", b"..\0", b"../a#1\0", b"#" * 256 + b"\0":
    assert answered(listing, names=names) == (errno.EINVAL, errno.EIO), names
assert answered(listing, size=2**32 - 1) == (errno.E2BIG, errno.EIO)
assert answered(listing, size=9, address=8) == (errno.EFAULT, errno.EIO)

generator = random.Random(1)
for _ in range(200):
    noise = {name: generator.getrandbits(generator.choice([1, 4, 31])) for name in ("value", "flags", "fd")}
    names = bytes(generator.choices(b"a#/\0", k=generator.randrange(6)))
    said, outcome = answered(generator.choice([find, listing]), names=names, **noise)
    assert outcome == errno.EIO or not said
