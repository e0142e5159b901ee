import os
import threading

from earmark.support.native_log import native_output_hidden, unhidden_stderr


def test_standard_error_comes_back_when_the_last_of_two_threads_is_done(capfd):
    inside, may_leave = threading.Event(), threading.Event()

    def second():
        with native_output_hidden():
            inside.set()
            may_leave.wait()

    thread = threading.Thread(target=second, daemon=True)
    with native_output_hidden():
        thread.start()
        inside.wait()
    os.write(2, b"hidden\n")
    with unhidden_stderr() as log:
        log.write("logged\n")
    may_leave.set()
    thread.join()
    os.write(2, b"after\n")
    assert capfd.readouterr().err == "logged\nafter\n"
