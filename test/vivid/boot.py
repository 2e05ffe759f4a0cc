"""Boot Debian's kernel under QEMU and run checks.py against its virtual camera, vivid.

The guest has no network card. It runs this Python, from folders shared read-only.
"""

import lzma
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build" / "vivid"
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "vivid")
OPTIONS = {"vivid": "n_devs=2 multiplanar=1,2 node_types=1,1 num_inputs=1,1 input_types=0,0"}
TOOLS = ("qemu-system-x86_64", "busybox", "apt-get", "dpkg-deb")
TIMEOUT_S = 900


def fetch_kernel():
    """Unpacked, never installed."""
    folder = BUILD / "kernel"
    if not folder.exists():
        if not list(BUILD.glob("linux-image-*.deb")):
            listing = subprocess.getoutput("apt-cache depends linux-image-amd64")
            if not (package := re.search(r"Depends: (linux-image-\S+)", listing)):
                sys.exit("apt knows no linux-image-amd64: this needs Debian, and apt-get update.")
            subprocess.run(["apt-get", "download", package[1]], cwd=BUILD, check=True)
        archive, partial = max(BUILD.glob("linux-image-*.deb")), BUILD / "partial"
        subprocess.run(["dpkg-deb", "--extract", archive, partial], check=True)
        partial.rename(folder)
    return folder


def modules_in_order(kernel):
    files = {file.name.split(".")[0].replace("-", "_"): file for file in kernel.rglob("*.ko*")}
    ordered = {}

    def add(name):
        if name in files and name not in ordered:  # otherwise it is built in
            data = files[name].read_bytes()
            data = lzma.decompress(data) if files[name].suffix == ".xz" else data
            for needed in re.search(rb"depends=([^\0]*)", data)[1].decode().split(","):
                add(needed.replace("-", "_"))
            ordered[name] = data

    for name in MODULES:
        add(name)
    return ordered


def shared_folders():
    folders = {Path("/usr"), ROOT, Path(sys.prefix), Path(sys.base_prefix)}
    return sorted(folder for folder in folders if not folders & set(folder.parents))


def build_initramfs(kernel):
    tree = BUILD / "initramfs"
    shutil.rmtree(tree, ignore_errors=True)
    (tree / "boot").mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), tree / "boot")
    for name in ("lib", "lib64"):
        (tree / name).symlink_to(f"usr/{name}")
    steps = ["mkdir -p /dev /proc /sys /tmp"]
    steps += [f"mount -t {kind}" for kind in ("devtmpfs - /dev", "proc - /proc", "sysfs - /sys")]
    for name, data in modules_in_order(kernel).items():
        (tree / "boot" / f"{name}.ko").write_bytes(data)
        steps.append(f"insmod /boot/{name}.ko {OPTIONS.get(name, '')}")
    for index, folder in enumerate(shared_folders()):
        how = "trans=virtio,ro,cache=loose,msize=512000"
        steps += [f"mkdir -p '{folder}'", f"mount -t 9p -o {how} share{index} '{folder}'"]
    checks = Path(__file__).resolve().with_name("checks.py")
    steps += [
        f"env _ROS_WHEELS_BOOTSTRAP_COMPLETE=1 '{sys.executable}' -u '{checks}'",
        "poweroff -f",
    ]
    (tree / "init").write_text(
        "\n".join(["#!/boot/busybox sh", *(f"/boot/busybox {s}" for s in steps)])
    )
    (tree / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    with open(BUILD / "initramfs.cpio", "wb") as archive:
        command = ["busybox", "cpio", "-o", "-H", "newc"]
        subprocess.run(command, input=names.encode(), stdout=archive, cwd=tree, check=True)
    return archive.name


def main():
    if not all(map(shutil.which, TOOLS)):
        sys.exit("This needs Debian on x86-64, and: apt-get install qemu-system-x86 busybox-static")
    BUILD.mkdir(parents=True, exist_ok=True)
    kernel = fetch_kernel()
    command = ["timeout", str(TIMEOUT_S), "nice", "qemu-system-x86_64", "-cpu", "Nehalem"]
    command += ["-m", "1024", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]
    command += ["-serial", "stdio", "-append", "console=ttyS0 quiet panic=-1"]
    command += ["-kernel", next(kernel.rglob("vmlinuz*")), "-initrd", build_initramfs(kernel)]
    for index, folder in enumerate(shared_folders()):
        how = "security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", f"local,path={folder},mount_tag=share{index},{how}"]
    passed = False
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, errors="replace", **pipes) as guest:
        for line in guest.stdout:
            print(line, end="", flush=True)
            passed |= bool(re.fullmatch(r"[1-9]\d* passed, 0 failed\s*", line))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
