mod crafted;
mod damage;
mod frozen;
mod interrupted;
mod layers;
mod sound;
