"""Fields map inputs ``... × n × d`` to unconstrained values ``... × n × k``. Any module that does is one."""
