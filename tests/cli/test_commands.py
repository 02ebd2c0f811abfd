import os
import pty
import subprocess
from pathlib import Path

import pytest
from helpers import (
    brusselator,
    cli,
    command,
    finish,
    launch,
    ramp,
    write_case,
)

import parsim
from parsim.cli.main import main
from parsim.simulation import stopping


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_log_gets_lines():
    case = write_case(brusselator(output={"every": 0.1}))
    result = cli("run", case, "-o", "batch", "--profile", ranks=2).stdout
    assert "\033" not in result and result.count(" left\n") >= 4
    assert all(part in result for part in ("compute", "halo", "transpose", "solve", "output"))
    screen, terminal = pty.openpty()
    subprocess.run(
        command("run", case, "-o", "seen"), stdout=terminal, env=dict(os.environ), check=True
    )
    assert "\r\033[K[" in os.read(screen, 65536).decode()
    assert "\033" not in Path("seen/run.log").read_text()


@pytest.mark.slow
def test_libraries_take_one_thread_unless_told(on_all_cores):
    probe = (
        "import parsim, scipy.linalg, threadpoolctl as t; "
        "print(max(p['num_threads'] for p in t.threadpool_info()))"
    )
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    for given, expected in (
        ({}, 1),
        ({"OMP_NUM_THREADS": "2"}, min(2, len(os.sched_getaffinity(0)))),
    ):
        assert (
            int(subprocess.check_output(command(program=("-c", probe)), env=environment | given))
            == expected
        )


def test_durations():
    given = ["2:00:00", "1-12", "1-0:30", "1:30", "90", "45s", "0:00:01.5", "2h"]
    assert list(map(stopping.seconds, given)) == [7200, 129600, 88200, 90, 5400, 45, 1.5, 7200]
    with pytest.raises(parsim.InputError):
        stopping.seconds("soon")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("plot out --fields uu", "Did you mean 'u'?"),
        ("plot out --times 9", "from 0 to 1"),
        ("plot out --slice z=1", "not a 3D run"),
        ("plot out --movie film.avi", ".gif or .mp4"),
        ("plot nowhere", "no run here"),
        ("resume nowhere", "no run here"),
        ("run starter -o new --set oops", "KEY=VALUE"),
        ("run starter -o new --set parameters.bta=1", "Did you mean 'beta'?"),
        ("run starter -o new --walltime soon", "2:00:00"),
        ("run starter -o out/totals.csv", "this is a file"),
        ("check starter --set species.S.initial=sqrt(-x)", "not finite"),
        ("analyse starter --vary bet=1:2", "Did you mean 'beta'?"),
        ("analyse starter --vary beta=2:1", "lower end first"),
        ("converge examples/stochastic-predator-prey", "noise"),
        ("converge eco-epidemic/example-1 --refine grid", "patch width"),
    ],
)
def test_commands_refuse_bad_input_in_one_message(words, expected, capsys):
    parsim.run(ramp(), "out", quiet=True)
    assert main(words.split()) == 2
    assert expected in capsys.readouterr().err
    assert not Path("new").exists() and not Path("nowhere").exists()


@pytest.mark.slow
def test_cases_new_check_and_doctor(capsys):
    for words in (
        "cases",
        "cases garvie/ivlev",
        "new",
        "check model.toml",
        "new mine --from hantavirus/case-2",
    ):
        assert main(words.split()) == 0
    assert "eco-epidemic/example-12" in capsys.readouterr().out
    assert parsim.load("mine.toml").species == parsim.load("hantavirus/case-2").species
    assert main(["new"]) == 2
    assert "missing" not in cli("doctor").stdout


@pytest.mark.slow
def test_without_petsc_or_mpi_the_cost_is_named():
    def without(module, *arguments, code):
        program = (
            f"import sys; sys.modules['{module}'] = None; from parsim.cli.main "
            "import main; sys.exit(main())"
        )
        return finish(launch(command(*arguments, program=("-c", program))), code)

    assert "missing  petsc4py" in without("petsc4py", "doctor", code=0).stdout
    assert (
        "pip install petsc"
        in without("petsc4py", "run", "garvie/holling", "-o", "out", code=2).stderr
    )
    assert "parsim doctor" in without("mpi4py", "run", "starter", "-o", "out", code=1).stderr
    assert "R0 = 2.857" in without("mpi4py", "analyse", "starter", code=0).stdout
