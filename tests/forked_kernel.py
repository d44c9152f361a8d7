"""Starts each kernel as a fork of a process that has done nothing but import libraries.

Importing them takes longer than most notebooks do, and there are hundreds of notebooks.
"""

import gc
import multiprocessing
import os

from ipykernel.kernelapp import IPKernelApp
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

LIBRARIES = [
    "cpspline_nb",
    "cvxpy",
    "ipykernel.kernelapp",
    "jupyter_client.manager",
    "matplotlib.backends.backend_agg",
    "matplotlib.pyplot",
    "numpy.testing",
    "pandas",
    "scipy.stats",
    "sklearn.model_selection",
    "statsmodels.api",
]


def serve(arguments, cwd, environment):
    """Turns this process into a kernel."""
    gc.freeze()  # or a collection would copy every page of the parent
    os.setsid()
    os.chdir(cwd)
    os.environ.update(environment)
    IPKernelApp.launch_instance(arguments, matplotlib="inline", parent_handle=os.getppid())


class Fork:
    """A forked kernel, with the part of `Popen` that a provisioner uses."""

    stdin = stdout = stderr = None

    def __init__(self, *arguments):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(LIBRARIES)
        self.process = context.Process(target=serve, args=arguments)
        self.process.start()

    def poll(self):
        return self.process.exitcode

    wait = poll  # it is called only once the process has ended

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.process.pid, number)


class ForkingProvisioner(LocalProvisioner):
    async def launch_kernel(self, cmd, **options):
        self.process = Fork(cmd[cmd.index("-f") :], options["cwd"], options["env"])
        self.pid = self.pgid = self.process.process.pid
        return self.connection_info


class ForkingManager(AsyncKernelManager):
    async def start_kernel(self, **options):
        self.provisioner = ForkingProvisioner(parent=self, kernel_spec=self.kernel_spec)
        await super().start_kernel(**options)
