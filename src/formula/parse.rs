//! The formula language, by recursive descent.

use super::{Atom, Coding, Expr, Formula, Function, Operator, Term};
use crate::error::{Error, Result, excerpt};
use crate::table::Table;

/// Far above real use; they keep the recursion and the expansion of `a*b*c...` bounded.
const MOST_NESTING: usize = 200;
const MOST_TERMS: usize = 5000;

const FUNCTIONS: [(&str, Function); 10] = [
    ("log", Function::Log),
    ("ln", Function::Log),
    ("log2", Function::Log2),
    ("log10", Function::Log10),
    ("log1p", Function::Log1p),
    ("exp", Function::Exp),
    ("sqrt", Function::Sqrt),
    ("abs", Function::Abs),
    ("asinh", Function::Asinh),
    ("arcsinh", Function::Asinh),
];

/// A sign comes before any that it starts with.
const COMPARISONS: [(&str, Operator); 6] = [
    ("<=", Operator::AtMost),
    (">=", Operator::AtLeast),
    ("==", Operator::Equal),
    ("!=", Operator::Unequal),
    ("<", Operator::Less),
    (">", Operator::Greater),
];
const POWERS: [(&str, Operator); 2] = [("^", Operator::Power), ("**", Operator::Power)];

/// Names of parameters. A column called one of these is shown in backticks.
const RESERVED: [&str; 11] = [
    "intercept",
    "rho",
    "lambda",
    "tau",
    "eta",
    "rho2",
    "lambda2",
    "lambda_unit",
    "sigma2",
    "sigma2_unit",
    "sigma2_first",
];

/// A column that `data` declares to be a factor is one without `C()`.
pub(crate) fn parse(text: &str, data: Option<&Table>) -> Result<Formula> {
    let response_parser = &mut Parser { text, at: 0, depth: 0, data: None };
    let response = response_parser.atom()?;
    let mut parser = Parser { data, ..*response_parser };
    if response.is_factor() {
        return Err(parser.error("the response is a number, so it cannot be C(...)"));
    }
    if !parser.take("~") {
        return Err(parser.error("expected ~ after the response; write arithmetic inside I(...)"));
    }
    let mut formula = Formula { response, terms: Vec::new(), intercept: true };
    let mut adding = !parser.take("-");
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
            let terms = parser.crossing()?;
            parser.add_new(&mut formula.terms, terms)?;
        } else {
            return Err(parser.error("only 1 can be subtracted; write a difference as I(a - b)"));
        }
        adding = match parser.peek() {
            None => return Ok(formula),
            _ if parser.take("+") => true,
            _ if parser.take("-") => false,
            Some(_) => {
                return Err(parser.error(
                    "expected + between terms; write arithmetic and comparisons inside I(...), and odd names in backticks",
                ));
            }
        };
    }
}

/// Terms separated by commas, as options list them, each with the number of `W*` before it.
pub(crate) fn parse_lagged_terms(text: &str, data: Option<&Table>) -> Result<Vec<(usize, Term)>> {
    let mut parser = Parser { text, at: 0, depth: 0, data };
    let mut terms = Vec::new();
    while terms.is_empty() || parser.take(",") {
        let mut power = 0;
        while let Some(rest) =
            parser.rest().trim_start().strip_prefix('W').and_then(|rest| rest.trim_start().strip_prefix('*'))
        {
            parser.at = text.len() - rest.len();
            power += 1;
        }
        let mut term = Term(vec![parser.atom()?]);
        while parser.take(":") {
            let next = Term(vec![parser.atom()?]);
            term = parser.product(&term, &next)?;
        }
        terms.push((power, term));
    }
    if parser.peek().is_some() { Err(parser.error("expected a comma between terms")) } else { Ok(terms) }
}

/// Arithmetic or a condition, as it would stand inside `I(...)`.
pub(crate) fn parse_expression(text: &str) -> Result<Atom> {
    let mut parser = Parser { text, at: 0, depth: 0, data: None };
    let value = parser.expression()?;
    if parser.peek().is_some() {
        return Err(parser.error("expected an operator such as ==, & or |; put odd names in backticks"));
    }
    Ok(Atom { name: text.trim().into(), value, factor: None })
}

/// Text without the spaces that lie outside backticks and quotes.
fn without_spaces(text: &str) -> String {
    let mut open_quote = None;
    let is_kept = |&c: &char| {
        match open_quote {
            Some(quote) if c == quote => open_quote = None,
            None if matches!(c, '`' | '\'' | '"') => open_quote = Some(c),
            _ => {}
        }
        open_quote.is_some() || !c.is_whitespace()
    };
    text.chars().filter(is_kept).collect()
}

#[derive(Clone, Copy)]
struct Parser<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    data: Option<&'a Table>,
}

/// Signs, names and numbers.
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

    fn take(&mut self, wanted: &str) -> bool {
        self.peek();
        let found = self.rest().starts_with(wanted);
        self.at += if found { wanted.len() } else { 0 };
        found
    }

    fn operator(&mut self, known: &[(&str, Operator)]) -> Option<Operator> {
        known.iter().find(|(sign, _)| self.take(sign)).map(|(_, operator)| *operator)
    }

    fn close(&mut self) -> Result<()> {
        if self.take(")") { Ok(()) } else { Err(self.error("expected )")) }
    }

    fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MOST_NESTING {
            Err(self.error(&format!("it nests more than {MOST_NESTING} operations")))
        } else {
            Ok(())
        }
    }

    /// What stands between two of one of these marks, if the next sign is one.
    fn quoted(&mut self, marks: &[char]) -> Result<Option<&'a str>> {
        let Some(mark) = self.peek().filter(|next| marks.contains(next)) else { return Ok(None) };
        let kind = if mark == '`' { "backtick" } else { "quote" };
        let (inside, _) =
            self.rest()[1..].split_once(mark).ok_or_else(|| self.error(&format!("a {kind} is not closed")))?;
        self.at += inside.len() + 2;
        Ok(Some(inside.trim()))
    }

    /// A name, and whether it was in backticks.
    fn name(&mut self) -> Result<(&'a str, bool)> {
        if let Some(name) = self.quoted(&['`'])? {
            return Ok((name, true));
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
        self.peek();
        let parsed = fast_float2::parse_partial::<f64, _>(self.rest()).ok().filter(|(number, _)| number.is_finite());
        let (number, length) = parsed.ok_or_else(|| self.error("expected a number"))?;
        self.at += length;
        Ok(number)
    }

    fn count(&mut self, what: &str) -> Result<usize> {
        match self.number()? {
            count if count.fract() == 0.0 && (1.0..1e6).contains(&count) => Ok(count as usize),
            _ => Err(self.error(&format!("{what} is a whole number from 1"))),
        }
    }
}

/// Terms, where `+`, `*`, `:` and `^` combine sets of them.
impl Parser<'_> {
    fn check_count(&self, terms: usize) -> Result<()> {
        if terms > MOST_TERMS { Err(self.error(&format!("it has more than {MOST_TERMS} terms"))) } else { Ok(()) }
    }

    fn add_new(&self, known: &mut Vec<Term>, terms: Vec<Term>) -> Result<()> {
        for term in terms {
            match known.iter_mut().find(|known| known.same_as(&term)) {
                None => known.push(term),
                // A repeated term adds nothing but any base that it names.
                Some(known) => {
                    for atom in term.0.iter().filter(|atom| atom.factor.as_ref().is_some_and(|own| own.base.is_some()))
                    {
                        known.0.iter_mut().filter(|known| *known == atom).for_each(|known| *known = atom.clone());
                    }
                }
            }
            self.check_count(known.len())?;
        }
        Ok(())
    }

    fn product(&self, left: &Term, right: &Term) -> Result<Term> {
        match right.0.iter().find(|atom| left.0.contains(atom)) {
            Some(atom) => Err(self.error(&format!("a term has {0} twice; write a square as I({0}^2)", atom.name))),
            None => Ok(Term([&left.0[..], &right.0].concat())),
        }
    }

    fn products(&self, left: &[Term], right: &[Term]) -> Result<Vec<Term>> {
        self.check_count(left.len() * right.len())?;
        left.iter().flat_map(|left| right.iter().map(|right| self.product(left, right))).collect()
    }

    /// `a*b` is `a + b + a:b`.
    fn crossing(&mut self) -> Result<Vec<Term>> {
        let mut terms = self.interaction()?;
        while self.take("*") {
            let next = self.interaction()?;
            let products = self.products(&terms, &next)?;
            terms.extend(next.into_iter().chain(products));
            self.check_count(terms.len())?;
        }
        Ok(terms)
    }

    fn interaction(&mut self) -> Result<Vec<Term>> {
        let mut terms = self.group()?;
        while self.take(":") {
            let next = self.group()?;
            terms = self.products(&terms, &next)?;
        }
        Ok(terms)
    }

    /// An atom, or terms in brackets. `(a + b + c)^2` is the three and their products by twos.
    fn group(&mut self) -> Result<Vec<Term>> {
        let mut terms = Vec::new();
        if self.take("(") {
            self.descend()?;
            while terms.is_empty() || self.take("+") {
                let next = self.crossing()?;
                self.add_new(&mut terms, next)?;
            }
            if !self.take(")") {
                return Err(self.error("expected + or ) after a term; write arithmetic inside I(...)"));
            }
            self.depth -= 1;
        } else {
            terms.push(Term(vec![self.atom()?]));
        }
        if self.operator(&POWERS).is_none() {
            return Ok(terms);
        } else if let [term] = &terms[..] {
            // R and statsmodels would leave the power out without a word.
            return Err(self.error(&format!("write a power inside I(...), as in I({}^2)", term.name())));
        }
        let mut all = terms.clone();
        for _ in 1..self.count("the order of interactions")?.min(terms.len()) {
            self.check_count(all.len() * terms.len())?;
            // A term is not multiplied by a part of itself.
            let pairs = all.iter().flat_map(|left| terms.iter().map(move |right| (left, right)));
            let products = pairs.filter_map(|(left, right)| self.product(left, right).ok()).collect();
            self.add_new(&mut all, products)?;
        }
        Ok(all)
    }

    fn atom(&mut self) -> Result<Atom> {
        self.peek();
        let start = self.at;
        let (name, quoted) = self.name()?;
        if !quoted && name == "C" && self.take("(") {
            let value = self.expression()?;
            let name = without_spaces(&self.text[start..self.at]) + ")";
            let base = self.base()?;
            self.close()?;
            return Ok(Atom { name, value, factor: Some(Coding { base, keeps_base: false }) });
        }
        let value = self.named(name, quoted)?;
        let typed = without_spaces(&self.text[start..self.at]);
        let is_declared_factor = !typed.ends_with(')')
            && self.data.is_some_and(|data| data.column(name).is_ok_and(|column| column.categories.is_some()));
        Ok(match is_declared_factor {
            true => Atom { name: format!("C({typed})"), value, factor: Some(Coding::default()) },
            false if RESERVED.contains(&typed.as_str()) => Atom { name: format!("`{typed}`"), value, factor: None },
            false => Atom { name: typed, value, factor: None },
        })
    }

    /// The `, base=LEVEL` of a factor, if it has one.
    fn base(&mut self) -> Result<Option<String>> {
        if !self.take(",") {
            return Ok(None);
        } else if !(self.take("base") && self.take("=")) {
            return Err(self.error("expected base=LEVEL, as in C(region, base=north)"));
        } else if let Some(level) = self.quoted(&['\'', '"', '`'])? {
            return Ok(Some(level.into()));
        }
        let level = self.rest().split(')').next().unwrap_or_default();
        self.at += level.len();
        if level.is_empty() { Err(self.error("expected a level after base=")) } else { Ok(Some(level.trim().into())) }
    }
}

/// Expressions inside a call, from the operators that bind least to those that bind most.
impl Parser<'_> {
    /// Operands joined from the left by any of some operators.
    fn chain(&mut self, operators: &[(&str, Operator)], operand: fn(&mut Self) -> Result<Expr>) -> Result<Expr> {
        let depth = self.depth;
        let mut value = operand(self)?;
        while let Some(operator) = self.operator(operators) {
            self.descend()?;
            value = Expr::Binary(operator, Box::new(value), Box::new(operand(self)?));
        }
        self.depth = depth;
        Ok(value)
    }

    fn expression(&mut self) -> Result<Expr> {
        self.chain(&[("|", Operator::Or)], |parser| parser.chain(&[("&", Operator::And)], Self::comparison))
    }

    fn comparison(&mut self) -> Result<Expr> {
        let left = self.sum()?;
        let Some(operator) = self.operator(&COMPARISONS) else {
            return if self.peek() == Some('=') { Err(self.error("write == to compare")) } else { Ok(left) };
        };
        let compared = match (self.quoted(&['\'', '"'])?, left, operator) {
            (None, left, _) => Expr::Binary(operator, Box::new(left), Box::new(self.sum()?)),
            (Some(level), Expr::Column(column), Operator::Equal | Operator::Unequal) => {
                let has_level = Expr::HasLevel { column, level: level.into() };
                Expr::Binary(operator, Box::new(has_level), Box::new(Expr::Number(1.0)))
            }
            _ => return Err(self.error("text is compared with a column by == or !=, as in I(state == 'TX')")),
        };
        match self.operator(&COMPARISONS) {
            Some(_) => Err(self.error("comparisons do not chain; write I(0 < x & x < 1)")),
            None => Ok(compared),
        }
    }

    fn sum(&mut self) -> Result<Expr> {
        self.chain(&[("+", Operator::Add), ("-", Operator::Subtract)], |parser| {
            parser.chain(&[("*", Operator::Multiply), ("/", Operator::Divide)], Self::signed)
        })
    }

    /// A power binds tighter than a sign, and to the right.
    fn signed(&mut self) -> Result<Expr> {
        self.descend()?;
        let value = if self.take("-") {
            Expr::Call(Function::Negate, Box::new(self.signed()?))
        } else if self.take("+") {
            self.signed()?
        } else {
            let base = self.operand()?;
            match self.operator(&POWERS) {
                Some(power) => Expr::Binary(power, Box::new(base), Box::new(self.signed()?)),
                None => base,
            }
        };
        self.depth -= 1;
        Ok(value)
    }

    fn operand(&mut self) -> Result<Expr> {
        if self.take("(") {
            let inner = self.expression()?;
            self.close()?;
            Ok(inner)
        } else if self.peek().is_some_and(|c| c.is_ascii_digit() || c == '.') {
            self.number().map(Expr::Number)
        } else {
            let (name, quoted) = self.name()?;
            self.named(name, quoted)
        }
    }

    /// The column or call that starts with `name`.
    fn named(&mut self, name: &str, quoted: bool) -> Result<Expr> {
        if quoted || !self.take("(") {
            return Ok(Expr::Column(name.into()));
        }
        let inner = Box::new(self.expression()?);
        let plain = ["np.", "numpy."].iter().find_map(|module| name.strip_prefix(module)).unwrap_or(name);
        let call = match (plain, FUNCTIONS.iter().find(|known| known.0 == plain)) {
            (_, Some(&(_, function))) => Expr::Call(function, inner),
            ("square", _) => Expr::Binary(Operator::Power, inner, Box::new(Expr::Number(2.0))),
            ("power", _) if self.take(",") => Expr::Binary(Operator::Power, inner, Box::new(self.expression()?)),
            _ if name == "I" => *inner,
            _ if name == "lag" => Expr::Lag(inner, self.periods()?),
            _ if name == "diff" => Expr::Diff(inner, self.periods()?),
            _ if name == "C" => return Err(self.error("C(...) cannot be inside another call")),
            _ => {
                let known = FUNCTIONS.map(|known| known.0).join(", ");
                return Err(self.error(&format!("{name} is not a function; there are {known}, lag, diff, I and C")));
            }
        };
        self.close()?;
        Ok(call)
    }

    fn periods(&mut self) -> Result<usize> {
        if self.take(",") { self.count("the number of periods") } else { Ok(1) }
    }
}
