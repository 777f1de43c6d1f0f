"""pyproject.toml describes the build. This only gives Microsoft's compiler flags of its own."""

from setuptools import setup
from setuptools.command.build_ext import build_ext

MSVC_FLAGS = ["/O2", "/std:c11", "/fp:precise"]


class BuildKernels(build_ext):
    def build_extension(self, extension):
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = MSVC_FLAGS
        super().build_extension(extension)


if __name__ == "__main__":
    setup(cmdclass={"build_ext": BuildKernels})
