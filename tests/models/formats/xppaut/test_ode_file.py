import pickle

import numpy as np
import pytest
from reading import rates, refused, written

import basinscope as bs
from basinscope.models.system import system_of

TEXT = """\
# Räuber und Beute, 捕食者
" a comment for the menu {p=2}
dN/dt = growth(n)*Heav(N) - C*p**2 \\
   + lambda
p' = i*c*P^2 - D*p
e'=IF(n>1&p<5)THEN(ln(n))else(-e) + total # joined
d = half*2
total = seen + 1
c=rate*n
growth(p)=r*p*(1 - p/K)
!half = mu/2
aux seen=n+p
aux unused=besselj(0,n)
aux c=c
par r=2., k = 10 rate=.05;
param lambda=0,mu=3e-1,
p I=0.5  spare
number unit=1
init n=4, P=2
e(0)=half*unit
set fast {r=3}
b n-n'
@ total=100,, dt=.1 xp=n meth=cvode bound
@
d
this is never read"""

LOGISTIC = "x'=r*x*(1-x/k)\npar r=1,k=400\ninit x=1\n"


def test_a_file_as_people_write_it_gives_its_model(tmp_path):
    model = bs.load_model(written(tmp_path, "m.ode", TEXT))
    assert model.states == ("N", "p", "e")
    assert model.params == {"r": 2, "k": 10, "rate": 0.05, "lambda": 0, "mu": 0.3, "I": 0.5, "spare": 0}
    assert model.start == {"N": 4, "p": 2, "e": 0.15}
    assert rates(model, [4, 2, 7]) == pytest.approx([4.8 - 0.8, 0.4 - 0.6, np.log(4) + 7])
    assert rates(model, [0.5, 2, 7], mu=1) == pytest.approx([0.95 - 0.1, 0.05 - 2, -7 + 3.5])
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    "content",
    [
        LOGISTIC.strip(),
        LOGISTIC + "DONE\ny'=1",
        LOGISTIC.replace("x'=", "x' =").replace("init x", "i x"),
        LOGISTIC.replace("x'=", "  dx / dT=").replace("init x", "x(0)").replace("par ", "params\t"),
        LOGISTIC.replace("'", "’").replace("-", "−").replace("*", "×").replace("\n", "\r\n").encode("utf-16"),
        ("# größe\n" + LOGISTIC.replace("'", "’").replace("\n", ";\r")).encode("cp1252"),
    ],
)
def test_spellings_of_one_model_are_equal(tmp_path, content):
    assert bs.load_model(written(tmp_path, "a.ode", content)) == bs.load_model(written(tmp_path, "b.ode", LOGISTIC))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("global 0 t {x=0}", "the sign 0"),
        ("global 1 x-1 {r=0}", "only states"),
        ("global 1 x-1 {x=ran(1)}", "Noise"),
        ("y'=-delay(y,x)", "A delay that depends on a state"),
        ("wiener w\ny'=r*w^2", "Noise"),
        ("y'=Normal(0,1)", "Noise"),
        ("y'=ran(1)", "Noise"),
        ("special k=gill(0,r)", "Noise"),
        ("special k=conv(odd,3,1,w,x)", "even, 0 or periodic"),
        ("special k=conv(even,3,w,x)", "given 4 arguments"),
        ("table g % 1 0 1 t", "at least 2 points"),
        ("table g % 3 0 1 x\ny'=g(y)", "no state"),
        ("y'=shift(x,y)", "cannot depend on t, on a state"),
        ("y'=i'", "only inside sum"),
        ("y'=sum(1,1e9)of(i')", "limit of 100,000 terms"),
        ("q=shift(x,1)", "in terms of itself"),
        ("par a[1..999999]=0", "limit of 20,000 lines"),
        ("%[1..2]\nu[j]'=1", "never closed"),
        ("u[1..k]'=1", "whole numbers for its ends"),
        ("u[1..3]'=u[j/2]", "whole number"),
        ("markov z 2", "Noise"),
        ("table f f.tab", "look-up table"),
        ("0=x-1", "algebraic equation"),
        ("u(t)=int{exp(-t)#u}", "Volterra"),
        ("#include more.ode", "#include"),
        ("y''=-y", "first order"),
        ("y'=2y", "write '2*y'"),
        ("y'=kk", "Did you mean 'k'?"),
        ("init z=1", "'z' has no equation"),
        ("par R=2", "already a parameter, on line 2 (names ignore case)"),
        ("par a=0,5", "decimal point"),
        ("par a=", "name=value"),
        ("+ k*x", "end that line with \\"),
        ("y' -y", "needs its ="),
        ("y'=x^r^2", "ambiguous"),
        ("y'=if(x<k+1)then(1)else(0)", "ambiguous"),
        ("@ fold=x, tor_per=1", "must be 2 pi"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name_and_line(tmp_path, line, words):
    path = written(tmp_path, "m.ode", LOGISTIC + line)
    with refused(path, 4, words):
        bs.load_model(path)


def test_too_many_states_are_refused(tmp_path):
    path = written(tmp_path, "m.ode", "".join(f"x{i}'=1\n" for i in range(600)))
    with refused(path, 501, "limit of 500 states"):
        bs.load_model(path)


def test_a_derived_box_is_stated_and_a_given_one_is_kept(tmp_path, caplog):
    path = written(tmp_path, "m.ode", LOGISTIC)
    model = bs.load_model(path, box={"X": (-5, 5)})
    assert (model.box, model.populations, caplog.text) == ({"x": (-5, 5)}, (), "")
    model = bs.load_model(path)
    assert (model.box, model.populations) == ({"x": (0, 1000)}, ("x",))
    assert "x [0, 1000]" in model.notes and "x [0, 1000]" in caplog.text
    assert bs.load_model(path, populations=[]).populations == ()


@pytest.mark.parametrize(
    ("text", "populations", "box"),
    [
        ("x'=x*(1-x/20)", "x", [(0, 50)]),
        ("x'=y\ny'=-x\ninit x=2", "", [(-5, 5), (-5, 5)]),
        ("x'=x^2\ninit x=1", "x", [(0, 2)]),
        ("x'=x\ninit x=1", "x", [(0, 2)]),
        ("x'=-x\ninit x=-4", "", [(-10, 10)]),
        ("x'=4-x", "", [(0, 10)]),
        ("x'=x*(1-x)-h\npar h=0\ninit x=.5", "", [(-2, 2)]),
        ("s'=-2*s*i\ni'=2*s*i-i/9\nr'=i/9\ninit s=.9,i=.1", "sir", [(0, 2)] * 3),
        ("s'=-2*s*i+(1-s-i)/9\ni'=2*s*i-i\ninit s=.9,i=.1", "i", [(0, 2), (0, 0.5)]),
        ("x'=sqrt(x-9)\ninit x=1", "", [(0, 2)]),
    ],
)
def test_populations_and_box_follow_from_the_equations(tmp_path, text, populations, box):
    model = bs.load_model(written(tmp_path, "m.ode", text))
    assert (model.populations, list(model.box.values())) == (tuple(populations), box)


def test_a_folded_state_is_an_angle(tmp_path):
    model = bs.load_model(written(tmp_path, "m.ode", "th'=1-sin(th)/2\n@ fold=TH,tor_per=6.283"))
    assert (model.angles, model.box) == (("th",), {"th": (-np.pi, np.pi)})


@pytest.mark.parametrize(
    ("force", "period"),
    [
        ("cos(w*t+1)", np.pi / 2),
        ("sin(2*pi*t/w) + cos(4*pi*t/w)", 4),
        ("cos(w*t)^2", np.pi / 4),
        ("cos(w*t) + t", np.nan),
        ("cos(t) + cos(pi*t)", np.nan),
        ("sin(x)", np.nan),
    ],
)
def test_the_forcing_period_is_derived_where_the_equations_repeat(tmp_path, force, period):
    model = bs.load_model(written(tmp_path, "m.ode", f"x'=-x+{force}\npar w=3"), box={"x": (-1, 1)})
    copy = pickle.loads(pickle.dumps(model))
    assert float(system_of(copy).period(np.array([4.0]))) == pytest.approx(period, nan_ok=True)
