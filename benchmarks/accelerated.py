"""python -m benchmarks.accelerated: life at the use temperature from two measured accelerated tests."""

import numpy as np

import jaxprog as jp
from benchmarks import versions
from benchmarks.measured import DATA

# The file, its time unit in hours, the use temperature and the threshold. The resistor's threshold is our choice.
TESTS = [("carbon_film_resistor", 1000, 50, 5), ("stress_relaxation", 1, 40, 30)]


def main():
    print(
        f"{'test':22}{'model':8}{'Ea (eV)':>9}{'power':>10}{'use °C':>8}{'limit':>7}{'B10 (h)':>12}{'median (h)':>12}"
    )
    for process in (jp.WienerProcess, jp.GammaProcess):
        for name, hours, use, threshold in TESTS:
            fleet = jp.read(DATA / "other" / f"{name}.csv", loads="temp_c")
            model = process(clock="power", stress=jp.Arrhenius("temp_c", "celsius"))
            fit = jp.fit(model, fleet)
            b10, median = np.ravel(jp.lifetime(fit, threshold, load=use).quantile([0.1, 0.5])) * hours
            energy, exponent = fit.model.stress[0].activation_energy, fit.model.clock.exponent
            print(
                f"{name:22}{model.name:8}{energy:9.3f}{exponent:10.3f}{use:8}{threshold:7}{b10:12.3g}{median:12.3g}",
                flush=True,
            )


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
