#!/usr/bin/env bash
# Builds Firedrake with MPI, MUMPS, PT-Scotch and parallel HDF5, from Debian's packages and PyPI,
# and prints the environment's folder. Finished stages are skipped, so it resumes where it stopped.
# With --find it builds nothing, and fails unless the environment is complete.
# With --prefix it only prints the folder.
set -euo pipefail

firedrake=2026.10.0 petsc=3.26.0 fiat=2026.10 ufl=2026.2
python=/usr/bin/python3
cores=$(env -u OMP_NUM_THREADS nproc) # nproc obeys that variable
instructions=https://www.firedrakeproject.org/install.html

# A new release of the system brings another Python and other libraries.
system=$( (. /etc/os-release && echo "$ID${VERSION_ID:-}") 2>/dev/null || uname -s)
home=${XDG_CACHE_HOME:-$HOME/.cache}/tfch-fem
prefix=$home/firedrake-$firedrake-petsc-$petsc-fiat-$fiat-ufl-$ufl-$system-$(uname -m)
log=$prefix/build.log

say() { echo "tfch-fem: $*" >&2; }

if [[ -e $prefix/stages/check || ${1:-} == --prefix ]]; then
    echo "$prefix"
    exit
fi
[[ ${1:-} != --find ]] || exit 1

if [[ $system != debian12 && $system != debian13 ]]; then
    say "this installer is for Debian 12 and 13, and this system is $system."
    say "Install Firedrake as $instructions says, activate its environment, and try again."
    exit 1
fi

packages=(
    build-essential gfortran cmake ninja-build pkg-config patchelf python3-dev python3-venv git
    openmpi-bin libopenmpi-dev libopenblas-dev libscalapack-openmpi-dev libmumps-ptscotch-dev
    libptscotch-dev libhdf5-openmpi-dev zlib1g-dev
    # Gmsh's wheel links these even when it opens no window.
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libfontconfig1
)
[[ $(uname -m) == x86_64 ]] || packages+=(python3-gmsh) # it has no wheel there

missing_packages() {
    for package in "${packages[@]}"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
            echo "$package"
    done
}

stage_packages() {
    [[ -n $missing ]] || return 0
    $sudo env DEBIAN_FRONTEND=noninteractive dpkg --configure -a # after an interruption
    $sudo apt-get update -q
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $missing
}

stage_python() {
    "$python" -m venv "$prefix"
    pip install -U pip setuptools wheel cython numpy pybind11 pkgconfig mpi4py
    if [[ $(uname -m) != x86_64 ]]; then
        echo /usr/lib/python3/dist-packages >"$(echo "$prefix"/lib/python3*/site-packages)/debian.pth"
    fi
}

stage_petsc() {
    # No hypre: this PETSc does not compile against Debian 12's. GAMG is built in.
    local hdf5
    hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
    PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-cuda=0 --with-cudac=0
        --with-make-np=$cores COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 --with-zlib=1
        --with-hdf5-include=/usr/include/hdf5/openmpi
        --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]
        --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch-include=/usr/include/scotch
        --with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lesmumps,-lscotch,-lscotcherr]
        --with-mumps-include=/usr/include
        --with-mumps-lib=[-ldmumps_ptscotch,-lsmumps_ptscotch,-lcmumps_ptscotch,-lzmumps_ptscotch,-lmumps_common_ptscotch,-lpord_ptscotch]" \
        pip install --no-build-isolation "petsc==$petsc"
}

stage_petsc4py() { CFLAGS="-O1 -g0" pip install --no-build-isolation "petsc4py==$petsc"; }

stage_h5py() {
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0" \
        pip install --no-binary h5py h5py
}

stage_firedrake() {
    # These need build isolation; Firedrake itself must be built without, against the PETSc above.
    pip install petsctools "firedrake-rtree>=2026.3.0" "libsupermesh>=2026.3" rtree loopy \
        "islpy<2026.2" "pyadjoint-ad>=2026.10" "firedrake-fiat==$fiat" "fenics-ufl==$ufl"
    CC=mpicc CXX=mpicxx pip install --no-build-isolation "firedrake[check,vtk]==$firedrake"
}

stage_check() {
    python -c "import firedrake as fd; fd.assemble(1 * fd.dx(domain=fd.UnitSquareMesh(2, 2)))"
}

mkdir -p "$prefix/stages"
exec 9>"$prefix/lock"
flock -n 9 || { say "waiting for another build of $prefix" && flock 9; }

missing=$(missing_packages) sudo=
if [[ -n $missing && $EUID != 0 ]]; then
    sudo=sudo
    if ! { command -v sudo >/dev/null && { sudo -n true 2>/dev/null || sudo -v; }; }; then
        say "some system packages are missing, and sudo is not available. Have an administrator run"
        say "    apt-get install --no-install-recommends ${missing//$'\n'/ }"
        exit 1
    fi
fi

unset PETSC_DIR PETSC_ARCH PYTHONPATH PYTHONHOME
export PATH=$prefix/bin:$PATH OMP_NUM_THREADS=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# pip's wheel cache ignores build options, so a cached PETSc or h5py may be the wrong one.
export PIP_NO_CACHE_DIR=1

say "building Firedrake $firedrake, once. It takes about a quarter of an hour on 2 cores."
say "The log is $log"
stages=(packages python petsc petsc4py h5py firedrake check)
for index in "${!stages[@]}"; do
    stage=${stages[index]}
    [[ ! -e $prefix/stages/$stage ]] || continue
    say "stage $((index + 1)) of ${#stages[@]}: $stage"
    # Not in an `if`, which would switch off `set -e` inside the stage.
    set +e
    (set -e && cd "$prefix" && "stage_$stage") >>"$log" 2>&1
    status=$?
    set -e
    if ((status)); then
        tail -n 20 "$log" >&2
        say "stage '$stage' failed; see $log. The same command resumes from this stage."
        exit 1
    fi
    touch "$prefix/stages/$stage"
done
echo "$prefix"
