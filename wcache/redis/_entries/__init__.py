"""Every operation on entries, written once for the blocking and the asyncio class."""
