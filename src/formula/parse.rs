//! The formula language, by recursive descent.

use super::{Atom, Expr, Formula, Function, Term};
use crate::error::{Error, Result, excerpt};

/// Far above real use; they keep the recursion and the expansion of `a*b*c...` bounded.
const MOST_NESTING: usize = 200;
const MOST_TERMS: usize = 5000;

const FUNCTIONS: [(&str, Function); 9] = [
    ("log", Function::Log),
    ("ln", Function::Log),
    ("log2", Function::Log2),
    ("log10", Function::Log10),
    ("log1p", Function::Log1p),
    ("exp", Function::Exp),
    ("sqrt", Function::Sqrt),
    ("abs", Function::Abs),
    ("asinh", Function::Asinh),
];

/// Names of coefficients. A column called one of these is shown in backticks.
const RESERVED: [&str; 9] = ["intercept", "rho", "lambda", "tau", "eta", "sigma2", "rho2", "lambda2", "lambda_unit"];

pub(crate) fn parse(text: &str) -> Result<Formula> {
    let mut parser = Parser { text, at: 0, depth: 0 };
    let response = parser.atom()?;
    if response.categorical {
        return Err(parser.error("the response is a number, so it cannot be C(...)"));
    }
    if !parser.take('~') {
        return Err(parser.error("expected ~ after the response; write arithmetic inside I(...)"));
    }
    let mut formula = Formula { response, terms: Vec::new(), intercept: true };
    let mut adding = !parser.take('-');
    loop {
        if parser.peek().is_some_and(|c| c.is_ascii_digit()) {
            let number = parser.number()?;
            if number != 0.0 && number != 1.0 {
                return Err(parser.error(
                    "a number as a term is 1 or 0, for the intercept; put a name that starts with a digit in backticks",
                ));
            }
            formula.intercept = (number == 1.0) == adding;
        } else if adding {
            for term in parser.crossing()? {
                if !formula.terms.iter().any(|known| known.same_as(&term)) {
                    formula.terms.push(term);
                }
            }
        } else {
            return Err(parser.error("only 1 can be subtracted; write a difference as I(a - b)"));
        }
        parser.check_count(formula.terms.len())?;
        adding = match parser.peek() {
            None => return Ok(formula),
            Some(sign @ ('+' | '-')) => parser.take(sign) && sign == '+',
            Some(_) => {
                return Err(parser
                    .error("expected + between terms; write arithmetic inside I(...), and odd names in backticks"));
            }
        };
    }
}

/// Terms separated by commas, as options list them, each with the number of `W*` before it.
pub(crate) fn parse_lagged_terms(text: &str) -> Result<Vec<(usize, Term)>> {
    let (mut parser, mut terms) = (Parser { text, at: 0, depth: 0 }, Vec::new());
    while terms.is_empty() || parser.take(',') {
        let mut power = 0;
        while let Some(rest) =
            parser.rest().trim_start().strip_prefix('W').and_then(|rest| rest.trim_start().strip_prefix('*'))
        {
            (parser.at, power) = (text.len() - rest.len(), power + 1);
        }
        terms.push((power, parser.term()?));
    }
    if parser.peek().is_some() { Err(parser.error("expected a comma between terms")) } else { Ok(terms) }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn error(&self, problem: &str) -> Error {
        let place = if self.rest().trim().is_empty() { "its end".into() } else { excerpt(self.rest().trim()) };
        Error::Usage(format!("cannot read the formula {} at {place}: {problem}", excerpt(self.text)))
    }

    fn peek(&mut self) -> Option<char> {
        self.at = self.text.len() - self.rest().trim_start().len();
        self.rest().chars().next()
    }

    fn take(&mut self, wanted: char) -> bool {
        let found = self.peek() == Some(wanted);
        self.at += usize::from(found);
        found
    }

    fn close(&mut self) -> Result<()> {
        if self.take(')') { Ok(()) } else { Err(self.error("expected )")) }
    }

    fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MOST_NESTING {
            Err(self.error(&format!("it nests more than {MOST_NESTING} operations")))
        } else {
            Ok(())
        }
    }

    /// `a*b` is `a + b + a:b`.
    fn crossing(&mut self) -> Result<Vec<Term>> {
        let mut terms = vec![self.term()?];
        while self.take('*') {
            self.check_count(2 * terms.len())?;
            let next = self.term()?;
            let products =
                terms.iter().map(|term| self.product([&term.0[..], &next.0].concat())).collect::<Result<Vec<_>>>()?;
            terms.push(next);
            terms.extend(products);
        }
        Ok(terms)
    }

    fn term(&mut self) -> Result<Term> {
        let mut atoms = vec![self.atom()?];
        while self.take(':') {
            atoms.push(self.atom()?);
        }
        self.product(atoms)
    }

    fn product(&self, atoms: Vec<Atom>) -> Result<Term> {
        match (1..atoms.len()).find(|&at| atoms[..at].contains(&atoms[at])) {
            Some(at) => Err(self.error(&format!("a term has {0} twice; write a square as I({0}^2)", atoms[at].name))),
            None => Ok(Term(atoms)),
        }
    }

    fn check_count(&self, terms: usize) -> Result<()> {
        if terms > MOST_TERMS { Err(self.error(&format!("it has more than {MOST_TERMS} terms"))) } else { Ok(()) }
    }

    fn atom(&mut self) -> Result<Atom> {
        self.peek();
        let start = self.at;
        let (name, quoted) = self.name()?;
        let categorical = !quoted && name == "C" && self.take('(');
        let value = if categorical {
            let inner = self.sum()?;
            self.close()?;
            inner
        } else {
            self.named(name, quoted)?
        };
        let mut in_backticks = false;
        let kept = self.text[start..self.at].chars().filter(|&c| {
            in_backticks ^= c == '`';
            in_backticks || !c.is_whitespace()
        });
        let name: String = kept.collect();
        Ok(Atom {
            name: if RESERVED.contains(&name.as_str()) { format!("`{name}`") } else { name },
            value,
            categorical,
        })
    }

    /// A name, and whether it was in backticks.
    fn name(&mut self) -> Result<(&'a str, bool)> {
        if self.take('`') {
            let (name, _) = self.rest().split_once('`').ok_or_else(|| self.error("a backtick is not closed"))?;
            self.at += name.len() + 1;
            return Ok((name.trim(), true));
        }
        let rest = self.rest();
        if !rest.starts_with(|c: char| c.is_alphabetic() || c == '_') {
            return Err(self.error("expected a column or a call such as log(x); put an odd name in backticks"));
        }
        let length = rest.find(|c: char| !(c.is_alphanumeric() || c == '_' || c == '.')).unwrap_or(rest.len());
        self.at += length;
        Ok((&rest[..length], false))
    }

    fn number(&mut self) -> Result<f64> {
        let parsed = fast_float2::parse_partial::<f64, _>(self.rest()).ok().filter(|(number, _)| number.is_finite());
        let (number, length) = parsed.ok_or_else(|| self.error("expected a number"))?;
        self.at += length;
        Ok(number)
    }

    /// The column or call that starts with `name`.
    fn named(&mut self, name: &str, quoted: bool) -> Result<Expr> {
        if quoted || !self.take('(') {
            return Ok(Expr::Column(name.into()));
        }
        let inner = Box::new(self.sum()?);
        let call = match (name, FUNCTIONS.iter().find(|known| known.0 == name)) {
            (_, Some(&(_, function))) => Expr::Call(function, inner),
            ("I", _) => *inner,
            ("lag", _) => Expr::Lag(inner, self.periods()?),
            ("diff", _) => Expr::Diff(inner, self.periods()?),
            ("C", _) => return Err(self.error("C(...) cannot be inside another call")),
            _ => {
                let known = FUNCTIONS.map(|known| known.0).join(", ");
                return Err(self.error(&format!("{name} is not a function; there are {known}, lag, diff, I and C")));
            }
        };
        self.close()?;
        Ok(call)
    }

    fn periods(&mut self) -> Result<usize> {
        if !self.take(',') {
            return Ok(1);
        }
        self.peek();
        match self.number()? {
            periods if periods.fract() == 0.0 && (1.0..1e6).contains(&periods) => Ok(periods as usize),
            _ => Err(self.error("the number of periods is a whole number from 1")),
        }
    }

    /// Operands joined from the left by either of two operators.
    fn chain(&mut self, operators: [char; 2], operand: fn(&mut Self) -> Result<Expr>) -> Result<Expr> {
        let depth = self.depth;
        let mut value = operand(self)?;
        while let Some(operator) = operators.into_iter().find(|&operator| self.take(operator)) {
            self.descend()?;
            value = Expr::Binary(operator, Box::new(value), Box::new(operand(self)?));
        }
        self.depth = depth;
        Ok(value)
    }

    fn sum(&mut self) -> Result<Expr> {
        self.chain(['+', '-'], |parser| parser.chain(['*', '/'], Self::signed))
    }

    /// A power binds tighter than a sign, and to the right.
    fn signed(&mut self) -> Result<Expr> {
        self.descend()?;
        let value = if self.take('-') {
            Expr::Call(Function::Negate, Box::new(self.signed()?))
        } else if self.take('+') {
            self.signed()?
        } else {
            let base = self.operand()?;
            self.peek();
            match ["^", "**"].into_iter().find(|sign| self.rest().starts_with(sign)) {
                Some(sign) => {
                    self.at += sign.len();
                    Expr::Binary('^', Box::new(base), Box::new(self.signed()?))
                }
                None => base,
            }
        };
        self.depth -= 1;
        Ok(value)
    }

    fn operand(&mut self) -> Result<Expr> {
        if self.take('(') {
            let inner = self.sum()?;
            self.close()?;
            Ok(inner)
        } else if self.peek().is_some_and(|c| c.is_ascii_digit() || c == '.') {
            self.number().map(Expr::Number)
        } else {
            let (name, quoted) = self.name()?;
            self.named(name, quoted)
        }
    }
}
