"""When does OSQP stop, and under which of its settings does a certificate hold?"""
