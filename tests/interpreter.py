"""Watching the launches of Triton's interpreter."""

from triton.runtime import interpreter


def watch(replace, on_launch):
    """``on_launch(name, arguments, run)`` takes each launch's place. ``replace`` is ``setattr``, or a test's own.

    The interpreter sets itself up anew for each call within a kernel, which is most of its time. Here it does so once
    for each module.
    """
    run, set_up, modules = interpreter.InterpretedFunction.run, interpreter._patch_lang, set()

    def set_up_once(function):
        if function.__module__ not in modules:
            modules.add(function.__module__)
            return set_up(function)

    def launch(self, *arguments, **options):
        modules.clear()
        on_launch(self.__name__, arguments, lambda *own: run(self, *own, **options))

    replace(interpreter, "_patch_lang", set_up_once)
    replace(interpreter.InterpretedFunction, "run", launch)
