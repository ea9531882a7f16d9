# Each target sets up what it needs in .venv, from Python 3.11 or later and a C++17 compiler.
#
#   make demo [DATA=file] [ARGS=flags]   build an index, search it, and print recall, QPS and size
#   make test [ARGS="pytest arguments"]
#   make lint                            ruff, mypy, clang-format and a build without warnings
#   make sanitize [EVERY=n]              the tests' kernel calls again, under ASan and UBSan
#   make tsan                            the same under TSan
#   make emulate                         the same on NEON and on older x86 CPUs; needs Debian's
#                                        qemu-user and g++-aarch64-linux-gnu
#   make fuzz [ARGS=flags]               damaged files against the index loader and the readers
#   make accelerator [ARGS=flags]        the searches' cost in the TPU compiler's model, off the network;
#                                        with STUDY=accelerator_steps, that of builds, layers and more
#   make clean

VENV ?= .venv
STUDY ?= accelerator_cost
BUILT_WITH_VENV := build/native
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
CXX_FILES = $(shell find xla_ffi tests -name '*.cc' -o -name '*.h')

.PHONY: native demo test lint sanitize tsan emulate fuzz accelerator clean
.NOTPARALLEL:
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-plot native
	@"$(BIN)/rabitq" bench $${DATA:+"$$DATA"} $(ARGS)

test: $(VENV)/.with-test native
	@rm -rf build/calls
	PYTHONDONTWRITEBYTECODE= "$(BIN)/python" -m pytest -q -n auto --dist worksteal \
	  --record build/calls $(ARGS)

lint: $(VENV)/.with-lint native
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	@"$(BIN)/clang-format" --dry-run --Werror $(CXX_FILES)
	@! find build/native -name '*.warnings' -size +0 -exec cat {} + | grep .

sanitize: build/calls $(VENV)/.tools
	$(call replay,asan,-DCMAKE_CXX_FLAGS="-O1 -g1" -DRABITQ_SANITIZE=address$(COMMA)undefined)
	build/asan/replay build/calls $(EVERY)

tsan: build/calls $(VENV)/.tools
	$(call replay,tsan,-DCMAKE_CXX_FLAGS="-O1 -g1" -DRABITQ_SANITIZE=thread)
	RABITQ_THREADS=4 setarch -R build/tsan/replay build/calls 4

emulate: build/calls $(VENV)/.tools
	$(call replay,arm,-DCMAKE_BUILD_TYPE=Release -DCMAKE_SYSTEM_NAME=Linux \
	  -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DRABITQ_WERROR=ON)
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/replay build/calls 8 neon
	$(call replay,x86,-DCMAKE_BUILD_TYPE=Release)
	qemu-x86_64 -cpu Haswell,check=off build/x86/replay build/calls 24 avx2
	qemu-x86_64 -cpu Nehalem build/x86/replay build/calls 24 portable

# The kernel calls of the last `make test`, and a build of the program that repeats them.
build/calls:
	$(MAKE) test
COMMA := ,
replay = @"$(BIN)/cmake" -S xla_ffi -B build/$(1) -G Ninja --log-level=WARNING -DRABITQ_PYTHON=OFF \
  $(2) && "$(BIN)/cmake" --build build/$(1) --target replay

fuzz: $(VENV)/.with-test native
	"$(BIN)/python" -m tests.fuzz.run $(ARGS)

# libtpu has an environment of its own, since JAX looks for a TPU wherever libtpu is installed.
accelerator:
	$(MAKE) VENV=build/tpu-venv BUILT_WITH_VENV= build/tpu-venv/.with-tpu-model
	$(MAKE) $(VENV)/.with-plot native
	JAX_PLATFORMS=cpu unshare -rn build/tpu-venv/bin/python -m experiments.$(STUDY) $(ARGS)

clean:
	rm -rf build dist rabitq_jax/_native*.so

# Builds the extension into rabitq_jax/. Ninja recompiles only what has changed. Every target shares
# this build, so a warning does not stop it: it is kept beside its object, for `make lint` to find.
native:
	@test -e build/native/build.ninja || "$(BIN)/cmake" -S xla_ffi -B build/native -G Ninja \
	  --log-level=WARNING -DCMAKE_BUILD_TYPE=Release -DCMAKE_INSTALL_MESSAGE=NEVER \
	  -DPython_EXECUTABLE="$(BIN)/python" \
	  -DCMAKE_CXX_COMPILER_LAUNCHER="sh;$(abspath xla_ffi/testing/keep_warnings.sh)"
	@"$(BIN)/cmake" --build build/native
	@"$(BIN)/cmake" --install build/native --prefix .

# Installs the checkout with one of its extras, and leaves the C++ to the rule above.
$(VENV)/.with-%: pyproject.toml $(VENV)/.tools
	"$(BIN)/python" -m pip install -q --disable-pip-version-check --no-build-isolation \
	  --config-settings=wheel.cmake=false --config-settings=wheel.py-api=py3 \
	  --config-settings=editable.mode=inplace -e ".[$*]"
	@touch $@

$(VENV)/.tools:
	@for python in $(or $(PYTHON),python3 python3.14 python3.13 python3.12 python3.11 python); do \
	  if $$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then \
	    echo "$$python -m venv $(VENV)"; exec $$python -m venv $(VENV); fi; \
	done; echo "Python 3.11 or later is needed; name it with PYTHON=path" >&2; exit 1
	"$(BIN)/python" -m pip install -q --disable-pip-version-check \
	  cmake ninja "nanobind>=2.5" "scikit-build-core>=0.10"
	@rm -rf $(BUILT_WITH_VENV)
	@touch $@
