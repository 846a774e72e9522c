"""Simulators whose state lives outside Python: MuJoCo, the Atari emulator, and those restored by replay."""
