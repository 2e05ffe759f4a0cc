PYTHON ?= python3
BIN := .venv/bin
# The demo and the tests keep their DDS traffic on this machine, in a domain of their own.
LOCAL_ROS := ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST ROS_DOMAIN_ID=$${ROS_DOMAIN_ID:-73}
# The tests run in two processes, which would only fight over more threads.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
BUILD_INPUTS := pyproject.toml $(wildcard src/*/*/native/*.[ch] src/star_tracker_msgs/msg/*.msg)

NATIVE := src/star_tracker/star_tracker/native
SANITIZED := build/sanitized
SANITIZERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all

.PHONY: setup demo test sanitize vivid benchmark clean

setup: .venv/.ready

.venv/.ready: $(BUILD_INPUTS)
	@command -v $${CXX:-c++} >/dev/null || { echo "Install a C++ compiler, such as g++, and run make again."; exit 1; }
	@$(PYTHON) -c 'import platform, sys; sys.exit(not (sys.platform == "linux" and platform.machine() == "x86_64" and (3, 10) <= sys.version_info < (3, 14)))' \
		|| { echo "ROS 2 from PyPI needs x86-64 Linux and Python 3.10 to 3.13, so here use colcon, or 'pip install .' for the offline commands."; exit 1; }
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[ros,test]"
	$(BIN)/python -m star_tracker_ros.messages_build
	touch $@

demo: setup
	$(LOCAL_ROS) $(BIN)/star-tracker run --duration 20

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist worksteal
	$(MAKE) sanitize

# The kernels' tests again, on a copy of the package whose kernels stop at any bad address or
# undefined operation. Python was not built so: the runtime is loaded first, and leaks are ignored.
sanitize: setup
	rm -rf $(SANITIZED) && mkdir -p $(SANITIZED) && cp -r src/star_tracker/star_tracker $(SANITIZED)
	rm -f $(SANITIZED)/star_tracker/native/*.so
	gcc -shared -fPIC -O1 -g -fopenmp-simd $(SANITIZERS) $(NATIVE)/*.c -lm \
		-I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		-o $(SANITIZED)/star_tracker/native/_kernels.so
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$(SANITIZED) SANITIZED_KERNELS=$(SANITIZED) \
		$(BIN)/pytest --capture=sys test/star_tracker/native

# The camera driver on a real kernel, under QEMU. It fetches Debian's kernel into build/.
vivid: setup
	$(BIN)/python test/vivid/boot.py

benchmark: setup
	$(LOCAL_ROS) $(BIN)/star-tracker benchmark

clean:
	rm -rf .venv build install log
