"""The numbers that were chosen rather than given, each with its reason. Times are in seconds."""

# The process

#: The longest that a thread keeps Python's lock from another. The hub gives the lock up at each
#: call on a socket, and makes about a thousand of them when 200 switches answer at once.
THREAD_SLICE = 1e-4
#: A collection stops all threads. With these, the young ones walk at most 80,000 objects, and a
#: full one, which would walk every rule, hardly ever comes.
GC_THRESHOLDS = 20_000, 2, 10_000
#: Open connections to the API. Each costs a descriptor and a green thread.
MAX_API_CLIENTS = 1024
