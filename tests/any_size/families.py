"""Random models of each structure that has formulas for any size. Each is its tables, and its clocks' Erlang laws."""


class Builder:
    def __init__(self, random):
        self.random = random
        self.laws = {}
        self.tables = {"sizes": {}, "parameters": {}, "clocks": {}, "variables": {"k": 0}, "events": []}
        self.tables["measures"] = {"level": "average(k)", "empty": "time(k == 0)", "faults": "count(failure)"}

    def size(self, name, value=3):
        self.tables["sizes"][name] = value
        return name

    def rate(self, name, low=0.2, high=1.5):
        self.tables["parameters"].setdefault(name, round(self.random.uniform(low, high), 3))
        return name

    def clock(self, name, **more):
        self.laws[name] = self.random.choice([2, 3]), round(self.random.uniform(2, 5), 2)
        self.tables["clocks"][name] = {"law": "erlang({}, {})".format(*self.laws[name]), **more}
        return name

    def event(self, name, when, on, then, **more):
        self.tables["events"].append({"name": name, "when": when, "on": on, "then": then, **more})

    def chance(self, probability=0.5):
        return self.random.random() < probability

    def failures(self):
        """Choose how units fail. Return the top level, the rate of a failure, and set the condition for failed."""
        self.rate("lambda", 0.1, 0.5)
        kind = self.random.choice(["hot", "cold", "warm", "some needed", "cold needed"])
        if kind == "warm":
            self.size("M"), self.size("S"), self.rate("alpha", 0.02, 0.09)
            top, rate, failed = "S + 1", "M*lambda + (S - k)*alpha", "k > S"
        elif kind in ("hot", "cold"):
            top, failed = self.size("n"), self.random.choice(["k == n", "k >= n"])
            rate = "(n - k)*lambda" if kind == "hot" else "lambda"
        else:
            self.size("n", 5), self.size("r", 2)
            top, failed = self.random.choice(["n - r + 1", "n"]), "k > n - r"
            rate = "(n - k)*lambda" if kind == "some needed" else "min(r, n - k)*lambda"
        self.tables["status"] = {"failed": failed}
        return top, rate

    def repair_rate(self):
        self.rate("mu")
        match self.random.randrange(5):
            case 0:
                return f"min(k, {self.size('R', 2)})*mu"
            case 1:
                return "k*mu"
            case 2:
                return f"mu + (k > {self.size('N', 2)})*{self.rate('nu')}"
        return "mu"

    def phase(self, name="z"):
        self.tables["variables"][name] = 0
        self.tables["measures"][f"in_{name}"] = f"time({name} == 1)"


def birth_death(b):
    top, rate = b.failures()
    b.event("failure", f"k < {top}", rate, "k = k + 1")
    b.event("repair", "k > 0", b.repair_rate(), "k = k - 1")
    b.tables["measures"]["cost"] = f"average({b.rate('C')}*k^2 + (k > 1))"


def counting_down(b):
    b.size("n", 4), b.size("r", 2)
    b.tables["variables"]["k"] = "n"
    b.tables["status"] = {"failed": "k < r"}
    b.event("failure", b.random.choice(["k >= r", "k > 0"]), f"k*{b.rate('lambda')}", "k = k - 1")
    b.event("repair", "k < n", b.clock("g") if b.chance() else b.rate("mu"), "k = k + 1")


def jumps(b):
    top, rate = b.failures()
    b.event("failure", f"k < {top}", rate, "k = k + 1")
    is_replaced = b.chance()
    if b.chance(0.7) or not is_replaced:
        b.event("repair", f"0 < k < {top}" if is_replaced else "k > 0", b.repair_rate(), "k = k - 1")
    if is_replaced:
        b.event("replacement", f"k == {top}", b.clock("h") if b.chance() else b.rate("beta"), "k = 0")
    if b.chance():
        b.event("shock", f"k < {top}", b.rate("sigma", 0.01, 0.2), f"k = {top}")
    if b.chance():
        b.event("maintenance", f"0 < k < {top}", b.rate("m"), "k = 0")
    if b.chance(0.2):
        b.event("double", f"k < {top} - 1", b.rate("delta"), "k = k + 2")


def phases(b):
    top, rate = b.failures()
    b.phase()
    repair = b.repair_rate()
    kind = b.random.choice(["vacation", "breakdown", "weather", "threshold", "reboot", "two stages"])
    failure = {"when": f"k < {top}", "on": rate, "then": "k = k + 1"}
    if kind == "vacation":
        b.event("return", "z == 0 and k > 0", b.rate("theta"), "z = 1")
        b.event("repair", "z == 1", repair, "k = k - 1, z = (k > 1)")
        if b.chance():
            b.event("slow", "z == 0 and k > 0", b.rate("eta"), "k = k - 1")
    elif kind == "breakdown":
        b.event("breakdown", "z == 0 and k > 0" if b.chance() else "z == 0", b.rate("eta"), "z = 1")
        b.event("recovery", "z == 1", b.rate("beta"), "z = 0")
        b.event("repair", "z == 0 and k > 0", repair, "k = k - 1")
    elif kind == "weather":
        failure["on"] = f"({rate})*(1 + z*{b.rate('c')})"
        b.event("change", "1", f"{b.rate('eta')}*(1 - z) + {b.rate('beta')}*z", "z = 1 - z")
        b.event("repair", "k > 0", repair, "k = k - 1")
    elif kind == "threshold":
        failure["then"] += f", z = (z == 1 or k + 1 >= {b.size('Q', 2)})"
        b.event("repair", "z == 1", repair, "k = k - 1, z = (k > 1)")
    elif kind == "reboot":
        failure |= {"when": f"k < {top} and z == 0", "on": f"{b.rate('c', 0.5, 0.9)}*({rate})"}
        b.event("failure", failure["when"], f"(1 - c)*({rate})", "k = k + 1, z = 1")
        b.event("reboot", "z == 1", b.clock("h") if b.chance() else b.rate("beta"), "z = 0")
        b.event("repair", "k > 0 and z == 0", repair, "k = k - 1")
        b.tables["status"]["failed"] += " or z == 1" * b.chance()
    else:
        b.event("diagnosis", "z == 0 and k > 0", b.rate("theta"), "z = 1")
        b.event("repair", "z == 1", repair, "k = k - 1, z = 0")
    b.event("failure", **failure)
    if b.chance(0.2):
        b.event("renewal", "k > 0", b.rate("m", 0.05, 0.3), "k = 0, z = 0")


def one_clock(b):
    top, rate = b.failures()
    b.event("failure", f"k < {top}", rate, "k = k + 1")
    kind = b.random.choice(["plain", "plain", "feedback", "shock", "replacement", "restart", "all at once"])
    when = f"0 < k < {top}" if kind == "replacement" else "k > 0"
    b.event("repair", when, b.clock("g"), "k = 0" if kind == "all at once" else "k = k - 1")
    b.tables["measures"]["repairs"] = "count(repair)"
    if kind == "feedback":
        b.tables["events"][-1]["on"] = f"{b.rate('p', 0.5, 0.9)}*g"
        b.event("again", "k > 0", "(1 - p)*g", "k = k")
    elif kind == "shock":
        b.event("shock", f"k < {top}", b.rate("sigma", 0.01, 0.2), f"k = {top}", restart=["g"])
    elif kind == "replacement":
        b.event("replacement", f"k == {top}", b.clock("h"), "k = 0")
    elif kind == "restart":
        b.tables["events"][0]["restart"] = ["g"]


def pauses(b):
    top, rate = b.failures()
    b.phase()
    b.clock("g", paused_when="z == 1")
    b.event("failure", f"k < {top}" + " and z == 0" * b.chance(0.3), rate, "k = k + 1")
    b.event("repair", "k > 0", "g", "k = k - 1")
    b.event("breakdown", "z == 0" + " and k > 0" * b.chance(0.7), b.rate("eta"), "z = 1")
    b.event("recovery", "z == 1", b.clock("h") if b.chance() else b.rate("beta"), "z = 0")
    b.tables["measures"] |= {"waiting": "average(k*z)", "recoveries": "count(recovery)"}


def vacations(b):
    top, rate = b.failures()
    b.phase()
    kind = b.random.choice(["multiple", "single", "threshold", "after each"])
    start = f", z = (z == 1 or k + 1 >= {b.size('Q', 2)})" if kind == "threshold" else ""
    b.event("failure", f"k < {top}", rate, "k = k + 1" + start)
    if kind == "after each":
        b.event("repair", "z == 1 and k > 0", f"{b.rate('p', 0.3, 0.8)}*{b.clock('g')}", "k = k - 1")
        b.event("repair", "z == 1 and k > 0", "(1 - p)*g", "k = k - 1, z = 0")
    else:
        b.event("repair", "z == 1 and k > 0", b.clock("g") if b.chance(0.8) else b.rate("mu"), "k = k - 1, z = (k > 1)")
    if kind != "threshold":
        back = "z = (k > 0)" if kind == "multiple" else "z = 1"
        b.event("return", "z == 0", b.clock("v") if b.chance(0.7) else b.rate("theta"), back)


def general_life(b):
    b.tables["status"] = {"failed": f"k == {b.size('n')}"}
    b.event("failure", "k < n", b.clock("f"), "k = k + 1")
    b.event("repair", "k > 0", b.repair_rate(), "k = k - 1")


FAMILIES = {
    x.__name__: x for x in (birth_death, counting_down, jumps, phases, one_clock, pauses, vacations, general_life)
}


def mixed(b):
    """Draw events of every kind at once. Some of these models have none of the structures."""
    choice = b.random.choice
    b.size("n", 4)
    thresholds = ["1", "2", "n - 1", *([b.size("m", 2)] * 2 if b.chance(0.4) else [])]
    last_phase = choice([0, 0, 1, 1, 2])
    if last_phase:
        b.phase()

    def rate():
        x = b.rate(f"r{len(b.tables['parameters'])}")
        return choice(
            [x, x, f"(k + 1)*{x}", f"(n - k + 1)*{x}", f"min(k + 1, {choice(thresholds)} + 1)*{x}", f"{x}/(k + 1)"]
        )

    def in_phase(probability):
        return f" and z == {b.random.randint(0, last_phase)}" if last_phase and b.chance(probability) else ""

    def to_phase():
        values = [b.random.randint(0, last_phase), f"(k > {choice(thresholds)})"]
        return f", z = {choice(values)}" if last_phase and b.chance(0.3) else ""

    b.event("failure", "k < n", rate(), "k = k + 1")
    b.event("repair", "k > 0" + in_phase(0.5), b.clock("g") if b.chance(0.4) else rate(), "k = k - 1" + to_phase())
    for phase in range(last_phase + 1) if last_phase else ():
        b.event(f"change_{phase}", f"z == {phase}", rate(), f"z = {(phase + 1) % (last_phase + 1)}")
    moves = [("k > 0", "0"), ("k < n", "n"), ("k > 1", "1"), ("k > 1", "k - 2"), ("k < n", "min(k + 2, n)")]
    moves += [("k > m", "m")] * ("m" in thresholds)
    for number in range(b.random.randint(0, 2)):
        when, level = choice(moves)
        when += f" and k {choice(['<', '>', '==', '!='])} {choice(thresholds)}" if b.chance(0.3) else ""
        restart = {"restart": ["g"]} if "g" in b.laws and b.chance() else {}
        b.event(f"other_{number}", when + in_phase(0.6), rate(), f"k = {level}{to_phase()}", **restart)
    b.tables["status"] = {"failed": "k == n"}
