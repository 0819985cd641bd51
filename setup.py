"""Builds the native module, for the stable ABI. Everything else is in pyproject.toml."""

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError


class ExplainedBuild(build_ext):
    def run(self) -> None:
        try:
            super().run()
        except (CCompilerError, ExecError, PlatformError) as error:
            raise SystemExit(
                f"error: trdp's native module did not compile ({error}). It needs Linux, a C compiler and "
                "Python's headers (Debian: apt-get install gcc libc6-dev python3-dev). Or build a wheel on "
                "another PC, with 'pip wheel .', and install that."
            ) from None


setup(
    cffi_modules=["native/build.py:builder"],
    cmdclass={"build_ext": ExplainedBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
