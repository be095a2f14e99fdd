"""Ctrl-C ends a real process with status 130, whatever it is doing."""

import os
import signal
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")

# A stand-in for the module that runs the command. The process presses Ctrl-C itself.
SCRIPT = """
import os, signal, sys, threading, time, types
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxoutage._cli import main

def press():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(50)

class Importer:
    def find_spec(self, name, *_):
        if name == "native":
            try: press()
            except KeyboardInterrupt: os.abort()

def run(words):
    {}

sys.meta_path.insert(0, Importer())
sys.modules["jaxoutage._cli.run"] = types.SimpleNamespace(run=run)
sys.argv[1:] = ["sweep"]
main()
press()
"""
CASES = {
    "an import that an exception would crash": "import native",
    "turned into another error": """
    try: press()
    except KeyboardInterrupt: raise RuntimeError""",
    "swallowed": """
    try: press()
    except KeyboardInterrupt: threading.Event().wait()""",
    "a compiler's thread runs on": """
    threading.Thread(target=threading.Event().wait).start()
    press()""",
    "after the command has finished": "pass",
}


def start(script, *words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *words], **pipes, **options)


@pytest.mark.parametrize("case", CASES)
def test_ctrl_c_ends_the_process_without_a_traceback(case, request):
    with start(SCRIPT.format(CASES[case]), cwd=request.config.rootpath) as process:
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert said == "\njaxoutage sweep: Interrupted. Run the same command to resume.\n"


def test_files_are_closed_before_the_process_ends(request):
    case = "try: press()\n    finally: print('closed', flush=True)"
    with start(SCRIPT.format(case), cwd=request.config.rootpath) as process:
        assert process.communicate(timeout=60)[0] == "closed\n"


REAL_COMMAND = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxoutage._cli import main
print(flush=True)
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.1, 0.2, 0.3, 0.45, 0.6, 0.9, 1.4, 2])
def test_ctrl_c_while_a_real_command_starts(seconds, request):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    words = ("design", "--example")
    with start(REAL_COMMAND, *words, cwd=request.config.rootpath, env=environment) as process:
        process.stdout.readline()
        time.sleep(seconds)
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=60)[1]
    assert (process.returncode, said.strip()) == (130, "jaxoutage design: Interrupted.")
