"""Start ROS in this process, run nodes in it, and stop them cleanly."""

import ctypes
import gc
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import cv2
import rclpy
from rclpy.signals import SignalHandlerOptions

from star_tracker.errors import InputError
from star_tracker_node.node import TrackerNode

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_MMAP_BYTES = 2**25  # the highest threshold that glibc accepts
_TRIM_BYTES = 2**27  # chosen: freed memory that is kept, enough for several large images
_SHARED_MEMORY_BYTES = 4e8  # chosen: free space for several nodes' segments of large_images.xml
# Chosen. By default a worker waits 5 ms for the interpreter after each NumPy call.
_SWITCH_INTERVAL_S = 2e-4
_STOP_POLL_S = 0.05  # chosen: a quick stop against idle wake-ups


def spin(nodes: Sequence[TrackerNode], duration_s: float | None = None) -> None:
    """Run nodes until a signal, the duration's end, or one of them finishes; then stop them."""
    interrupted: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: interrupted.append(number))
    failures: list[Exception] = []
    sys.setswitchinterval(_SWITCH_INTERVAL_S)

    def guarded(job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:  # end the process, so that launch restarts it
            failures.append(error)

    threads = [
        threading.Thread(target=guarded, args=[job])
        for node in nodes
        for job in (node.serve, node.work)
    ]
    gc.freeze()  # or a collection walks every module, and stalls all nodes for a frame or two
    end_s = time.monotonic() + (duration_s or float("inf"))
    for thread in threads:
        thread.start()
    while not (interrupted or failures or time.monotonic() > end_s):
        if any(node.finished.is_set() for node in nodes):
            break
        time.sleep(_STOP_POLL_S)
    for node in nodes:
        node.stopping.set()
    for thread in threads:
        thread.join()
    for node in nodes:
        node.destroy_node()
    if failures:
        raise failures[0]


def start_ros(arguments: list[str] | None = None) -> None:
    """Initialise rclpy, set up for large images. `spin` handles signals."""
    chosen = {"FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"} & set(os.environ)
    if (
        not chosen
        and os.path.isdir("/dev/shm")
        and shutil.disk_usage("/dev/shm").free > _SHARED_MEMORY_BYTES
    ):
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(
            Path(__file__).with_name("large_images.xml")
        )
    # An image is copied several times on its way, and fresh memory costs more than the copy.
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(_M_MMAP_THRESHOLD, _MMAP_BYTES)
        tune(_M_TRIM_THRESHOLD, _TRIM_BYTES)
    cv2.setNumThreads(1)  # the nodes share the cores already, and its idle workers wake slowly
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)


def run_node(kind: Callable[[], TrackerNode]) -> int:
    """The `main` of a node that has a process to itself."""
    try:
        start_ros()
        spin([kind()])
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:  # during start-up
        pass
    finally:
        rclpy.try_shutdown()
    return 0
