"""The learner: its parameters, memory, step, monitors and files. It knows no env."""
